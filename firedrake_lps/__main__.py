"""``python -m firedrake_lps`` is the command line."""

import sys

from firedrake_lps.cli import main

sys.exit(main())
