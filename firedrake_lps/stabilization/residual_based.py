"""The residual-based methods: Gelhard, Lube, Olshanskii and Starcke (7) to (9)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import ufl
from ufl import div, inner, max_value

from firedrake_lps.backend import Expr
from firedrake_lps.errors import choose
from firedrake_lps.meshes.patches import Patches
from firedrake_lps.projection.fields import distortion
from firedrake_lps.stabilization.base import Stabilization, Terms
from firedrake_lps.stabilization.constants import DESIGN_NUMBERS
from firedrake_lps.stabilization.equation import Equation
from firedrake_lps.stabilization.scales import Parameter, Scales, parameter, time_scale

_INVERSE_ESTIMATE = 6  # h^2 |laplace v|^2 <= 6 k^4 |grad v|^2 on well-shaped cells


def _inf_sup_design(s: Scales) -> tuple[Expr, Expr]:
    """Return 1 / delta and gamma of (17), for unit constants."""
    gamma = s.speed * s.extent
    return gamma * (s.k / s.h) ** 2, gamma


def _equal_order_design(s: Scales, speed: Expr | None = None) -> tuple[Expr, Expr]:
    """Return 1 / delta and gamma of (22), for unit constants and with h / k as the mesh size."""
    h = s.h / s.k
    gamma = s.nu + (s.local_speed if speed is None else speed) * h + s.reaction * h**2
    return gamma / h**2, gamma


# Each design with its default delta0 and gamma0.
_DESIGNS: dict[str, tuple[Callable[[Scales], tuple[Expr, Expr]], float, float]] = {
    "inf-sup": (_inf_sup_design, 1.0, 0.1),
    "equal-order": (_equal_order_design, 0.35, 0.5),
    "global": (lambda s: _equal_order_design(s, s.speed), 0.35, 0.1),
}
_DESIGNS |= {number: _DESIGNS[name] for name, number in DESIGN_NUMBERS.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class ResidualBased(Stabilization):
    """Base of ``delta (residual, psi(v, q)) + gamma (div u - g, div v)``, cell by cell.

    The residual includes the time derivative, and the strong form of a model's `extra`.

    Parameters
    ----------
    design
        ``"inf-sup"`` or ``"17"``, the default for inf-sup stable pairs: gamma ~ 1 and delta ~ h^2 / gamma.
        ``"equal-order"`` or ``"22"``, the default otherwise: both ~ h. ``"global"``: that with the largest speed
        anywhere for the local one, which Newton's method solves in half the iterations. delta keeps within their
        limit (13).
    delta0, gamma0
        The design's constants.
    delta, gamma
        Numbers, UFL expressions or functions of `Scales`, in place of the design.
    distorted_cells
        Whether the limit allows for each cell's distortion. Without that, one nearly degenerate cell can
        make the method unstable.
    """

    design: str | None = None
    delta0: float | None = None
    gamma0: float | None = None
    delta: Parameter = None
    gamma: Parameter = None
    distorted_cells: bool = False
    tests_pressure: ClassVar[bool] = True
    has_grad_div: ClassVar[bool] = True

    def test_operator(self, equation: Equation) -> Expr:
        """Return psi(v, q)."""
        raise NotImplementedError

    def terms(self, equation: Equation) -> Terms:
        """Return the terms."""
        psi, dx = self.test_operator(equation), equation.dx
        if isinstance(psi, ufl.classes.Zero):  # no residual is tested
            equation = replace(equation, other_terms=None)
        delta, gamma = self._weights(equation)
        form = delta * inner(equation.strong_residual, psi) * dx
        # The dissipation is that of their norms (12) and (25).
        skew = equation.skew_part if self.tests_pressure else lambda w, _: equation.along_wind(w)
        scale = 0 if isinstance(psi, ufl.classes.Zero) else delta
        energy = scale * inner(skew(equation.u, equation.p), skew(equation.v, equation.q)) * dx
        if equation.is_flow and self.has_grad_div:
            grad_div = gamma * (div(equation.u) - equation.divergence) * div(equation.v) * dx
            form, energy = form + grad_div, energy + grad_div
        return Terms(
            form,
            controls_pressure=self.tests_pressure and not isinstance(delta, ufl.classes.Zero),
            energy=energy,
            grad_div=gamma if self.has_grad_div else 0,
        )

    def _weights(self, equation: Equation) -> tuple[Expr, Expr]:
        cells = Patches.of(equation.mesh, "cell")
        scales = self.scales(equation.with_all_coefficients(), cells)
        default = "inf-sup" if equation.is_inf_sup_stable else "equal-order"
        design, delta0, gamma0 = choose("design", self.design or default, _DESIGNS)
        delta0 = delta0 if self.delta0 is None else self.delta0
        gamma0 = gamma0 if self.gamma0 is None else self.gamma0
        rate, gamma = design(scales)
        diffusion = _INVERSE_ESTIMATE * scales.k**4 * scales.nu / scales.h**2
        if self.distorted_cells and not equation.mesh.is_piecewise_linear_simplex_domain():
            diffusion = max_value(diffusion, scales.nu * distortion(cells, equation.quadrature_degree))
        limit = 2 * max_value(diffusion, scales.reaction)
        return (
            parameter(self.delta, scales, lambda: delta0 * time_scale(scales, max_value(rate, delta0 * limit))),
            parameter(self.gamma, scales, lambda: gamma0 * gamma),
        )


class SUPGPSPG(ResidualBased):
    """The full scheme, SUPG, PSPG and grad-div: ``psi = b.grad v + grad q``."""

    def test_operator(self, equation: Equation) -> Expr:
        """Return psi(v, q)."""
        return equation.skew_part(equation.v, equation.q)


class ReducedSUPG(ResidualBased):
    """The reduced scheme (23), SUPG and grad-div: ``psi = b.grad v``."""

    tests_pressure = False

    def test_operator(self, equation: Equation) -> Expr:
        """Return psi(v, q)."""
        return equation.along_wind(equation.v)


class SUPG(ReducedSUPG):
    """SUPG alone."""

    has_grad_div = False


class GradDiv(ResidualBased):
    """Grad-div alone: ``psi = 0``."""

    tests_pressure = False

    def test_operator(self, equation: Equation) -> Expr:
        """Return psi(v, q)."""
        return ufl.zero(equation.v.ufl_shape)


class GLS(ResidualBased):
    """Galerkin least squares: psi is the equation's operator."""

    def test_operator(self, equation: Equation) -> Expr:
        """Return psi(v, q)."""
        return equation.skew_part(equation.v, equation.q) + equation.symmetric_part(equation.v)


class ASGS(ResidualBased):
    """The algebraic subgrid-scale method: psi is minus the adjoint operator."""

    def test_operator(self, equation: Equation) -> Expr:
        """Return psi(v, q)."""
        return equation.skew_part(equation.v, equation.q) - equation.symmetric_part(equation.v)
