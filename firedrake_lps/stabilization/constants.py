"""Default constants of the LPS rules. docs/methods.md gives the study that chose them.

Stored runs depend on these values.
"""

GRADIENT_DELTA0 = 0.1
GRADIENT_ALPHA0 = 0.3
TAU0 = 0.1
MU0 = 0.5
THREE_TERM_ALPHA0 = 0.1
