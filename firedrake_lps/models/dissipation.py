"""The norms and dissipations that a run's history records."""

from ufl import div, grad, inner

from firedrake_lps.assembly.measures import measure, root
from firedrake_lps.assembly.vectors import FunctionalAssembler
from firedrake_lps.projection.forms import LPSForm
from firedrake_lps.stabilization.equation import Equation


class Dissipation:
    """Braack and Burman's dissipations ``|sqrt(nu) grad u|`` and ``sqrt(S(u, u))``, with the size of the unknown."""

    def __init__(self, equation: Equation, artificial: LPSForm, density: float) -> None:
        u, dx = equation.u, equation.dx
        squares = {
            "l2_norm": inner(u, u) * dx,
            "physical_dissipation": inner(equation.viscous_flux(u), grad(u)) * dx,
            "artificial_dissipation": artificial,
        }
        if equation.is_flow:
            squares["divergence"] = (div(u) - equation.divergence) ** 2 * dx
        self._squares = {name: FunctionalAssembler(form) for name, form in squares.items()}
        self._is_flow = equation.is_flow
        self._density = density

    def __call__(self) -> dict[str, float]:
        """Return the present values. A flow has its kinetic energy in place of the norm. Collective."""
        values = {name: root(measure(square)) for name, square in self._squares.items()}
        if not self._is_flow:
            return values
        if self._density != 1:
            values |= {name: self._density**0.5 * values[name] for name in values.keys() - {"divergence"}}
        kinetic_energy = values.pop("l2_norm") ** 2 / 2
        return {"kinetic_energy": kinetic_energy} | values
