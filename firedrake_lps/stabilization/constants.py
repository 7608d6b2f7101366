"""Default constants of the LPS rules. docs/methods.md gives the study that chose them.

Stored runs depend on these values.
"""

DELTA0 = 0.1
ALPHA0 = 0.3
TAU0 = 0.3
EQUAL_ORDER_MU0 = 1.0
INF_SUP_MU0 = 0.1
