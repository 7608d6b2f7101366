"""Local projection stabilization for Firedrake.

The names of ``__init__.pyi`` are imported on first use, so that the command line can answer without starting Firedrake.
"""

import sys

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

if "firedrake" in sys.modules:  # from here on, its kernels too get safe flags, and a cache for each kind of processor
    import firedrake_lps.backend  # noqa: F401
