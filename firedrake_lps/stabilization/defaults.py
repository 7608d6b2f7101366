"""The method that a model gets if it names none."""

import dataclasses
import logging

from firedrake_lps.errors import InputError, NoPatchesError, UnstableProjectionError
from firedrake_lps.parallel import log
from firedrake_lps.stabilization.base import Stabilization, Terms
from firedrake_lps.stabilization.constants import INF_SUP_MU0
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.gradient import GradientLPS
from firedrake_lps.stabilization.local_projection import Projection
from firedrake_lps.stabilization.residual_based import SUPG, SUPGPSPG, ReducedSUPG
from firedrake_lps.stabilization.three_term import ThreeTermLPS


def checked_method(given: Stabilization | None, equation: Equation, name: str = "") -> tuple[Stabilization, Terms]:
    """Return the user's method or else the default, and its terms. A scalar in a flow has a `name`."""
    if given is not None:
        if not isinstance(given, Stabilization):
            raise InputError(f"stabilization must be an object such as GradientLPS(), not {given!r}")
        return given, given.checked_terms(equation)
    is_stable = equation.is_inf_sup_stable
    # Stored runs depend on this choice.
    method: Stabilization = GradientLPS() if equation.is_flow and not is_stable else ThreeTermLPS()
    try:
        terms, reason = method.checked_terms(equation), "the default for these elements"
    except UnstableProjectionError:
        # That condition is sufficient for the theory, but these pairs converge at their full order without it.
        mu0 = INF_SUP_MU0 if is_stable else 0.0
        method = GradientLPS(projection=Projection(allow_unstable=True), mu0=mu0, rule="peclet" if name else None)
        terms, reason = method.checked_terms(equation), "the default for a low degree on refined simplices"
    except NoPatchesError:
        # The weight of grad-div is that of the LPS default for degree 2. Multigrid slows down as it grows.
        chosen = ReducedSUPG(gamma0=0.05) if is_stable else SUPGPSPG(design="global") if equation.is_flow else SUPG()
        method = dataclasses.replace(chosen, distorted_cells=True)
        terms, reason = method.checked_terms(equation), "since the mesh has no parent level; lps.refine(mesh) gives LPS"
    subject = f"stabilization of {name}" if name else "stabilization"
    log(equation.mesh.comm, logging.INFO, f"{subject}: {type(method).__name__}, {reason}")
    return method, terms
