"""Default constants of the LPS rules. docs/methods.md gives the study that chose them.

Stored runs depend on these values.
"""

DELTA0 = 0.1
ALPHA0 = 0.3
TAU0 = 0.3
EQUAL_ORDER_MU0 = 1.0
INF_SUP_MU0 = 0.1
ONE_LEVEL_DELTA0 = 0.06
ONE_LEVEL_MU0 = 0.25

# The equations that define each rule in Lube, Rapin and Loewe, and each design in Gelhard et al. They are aliases.
RULE_NUMBERS = {"equal-order": "3.14", "inf-sup": "3.15", "equal-order-strong": "3.17", "inf-sup-strong": "3.18"}
DESIGN_NUMBERS = {"inf-sup": "17", "equal-order": "22"}
