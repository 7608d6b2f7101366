"""Build with: ./install.sh sphinx-build -W docs docs/_build."""

import firedrake_lps

project = "firedrake_lps"
author = copyright = "The firedrake_lps developers"
release = firedrake_lps.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_ivar = True
