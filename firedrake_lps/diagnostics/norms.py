"""Error norms and orders of convergence."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps.assembly.measures import measure, root
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.backend import Expr
from firedrake_lps.errors import InputError, choose
from firedrake_lps.projection.elements import polynomial_degrees

_OPERATORS: dict[str, Callable[[Expr], Expr]] = {"L2": lambda e: e, "H1": ufl.grad, "div": ufl.div}


def error_norm(exact: Expr, computed: fd.Function, norm: str = "L2", *, remove_mean: bool = False) -> float:
    """Return the norm of ``exact - computed``.

    Parameters
    ----------
    norm
        ``"L2"``, ``"H1"`` (the seminorm) or ``"div"`` (the L2 norm of the divergence).
    remove_mean
        Compare up to a constant, as for an enclosed flow's pressure.
    """
    space, exact = computed.function_space(), ufl.as_ufl(exact)
    if exact.ufl_shape != computed.ufl_shape:
        raise InputError(f"the exact solution has shape {exact.ufl_shape}, the computed one {computed.ufl_shape}")
    dx = fd.dx(domain=space.mesh(), degree=2 * polynomial_degrees(space)[1] + 3)
    error = choose("norm", norm, _OPERATORS)(exact - computed)
    rest = 0.0
    if remove_mean:
        volume = FunctionalAssembler(1 * dx)()
        error -= fd.Constant(FunctionalAssembler(error * dx)() / volume)
        rest = measure(FunctionalAssembler(error * dx)) ** 2 / volume  # zero, but for a tape's other inputs
    return root(measure(FunctionalAssembler(ufl.inner(error, error) * dx)) - rest)


def fitted_order(sizes: Sequence[float], errors: Sequence[float]) -> float:
    """Return the least-squares slope of log(error) over log(size)."""
    if len(sizes) != len(errors) or len(set(sizes)) < 2 or not np.all(np.array([*sizes, *errors]) > 0):
        raise InputError("an order needs positive errors at two or more different, positive sizes")
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])
