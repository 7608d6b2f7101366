"""A physical term, outside the package: the drag of a porous medium. Pass it to a flow as `extra`."""

from firedrake import TestFunctions, dot, dx, split, sqrt

import firedrake_lps as lps


def porous_drag(z, darcy, forchheimer=0, region="everywhere"):
    """Return ``((darcy + forchheimer |u|) u, v)`` over a region, for a flow's state z."""
    u = split(z)[0]
    v = TestFunctions(z.function_space())[0]
    speed = sqrt(dot(u, u) + 1e-30)  # which has a derivative at rest
    drag = (darcy + forchheimer * speed) * dot(u, v)
    return lps.Term(drag * dx(region, degree=6), name="porous drag")
