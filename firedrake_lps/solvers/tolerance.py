"""When a nonlinear solve is done: each equation is judged on the scale of its own field."""

import numpy as np

from firedrake_lps.solvers.couplings import Couplings, FieldLayout, Product, quotient

_EPSILON = np.finfo(float).eps
# Times the residual that the unknowns' last bits can cause. The form may cancel digits of its own, so
# more is put down to rounding once the residual falls slowly, and more again once it has stopped falling.
_ROUNDING, _SLOW_ROUNDING, _STALLED_ROUNDING = 2.0, 200.0, 2e6
_PATIENCE = 3  # iterations without a new lowest residual
_DRIFT = 0.1  # the share by which a field's change may differ from the one that its scale was measured for
_UNREACHED = 1e-4  # an equation's scale that is this far below what is coming would only magnify rounding errors
_IMBALANCE = 30.0  # weights further than this from the balanced ones would slow a Krylov method


class Tolerance:
    """Decides from the true residual, field by field, whether a solve has converged.

    Each equation's residual must fall to `rtol` times what the change of its own field accounts for,
    and the whole residual to `rtol` times its first value. Neither need go below rounding.

    Parameters
    ----------
    product
        Applies the Jacobian at or near the present iterate.
    fixed_rows
        The entries that boundary conditions hold.
    """

    def __init__(self, layout: FieldLayout, product: Product, fixed_rows: np.ndarray) -> None:
        self._layout, self._product, self._fixed_rows = layout, product, fixed_rows
        self._couplings: Couplings | None = None
        self._data = np.zeros(len(layout))

    @property
    def couplings(self) -> Couplings:
        """The sizes of the Jacobian's blocks, as last measured."""
        if self._couplings is None:
            self._couplings = Couplings.measure(self._layout, self._product, self._fixed_rows)
        return self._couplings

    def forget_couplings(self) -> None:
        """Have them measured again, since the Jacobian has changed."""
        self._couplings = None

    def begin(self, rtol: float, start: np.ndarray, residuals: np.ndarray, data: np.ndarray) -> None:
        """Start a solve from a state, the norms of its residual, and those of the residual's constant part."""
        self._rtol, self._start, self._first, self._data = rtol, start, residuals, data
        self._cap = rtol * np.linalg.norm(residuals)
        self._changes, self._own, self._idle = np.zeros((3, len(residuals)))
        self._residuals, self._lowest = np.full((2, len(residuals)), np.inf)

    def is_met(self, x: np.ndarray, residuals: np.ndarray) -> bool:
        """Return whether the next iterate, whose residual has these norms, is good enough."""
        self._idle = np.where(residuals < 0.99 * self._lowest, 0, self._idle + 1)
        is_slow, self._lowest = residuals > self._residuals / 2, np.minimum(self._lowest, residuals)
        return self._passes(x, residuals, np.where(is_slow, _SLOW_ROUNDING, _ROUNDING))

    def is_final(self, x: np.ndarray, residuals: np.ndarray) -> bool:
        """Return whether an iterate that the solver could not improve is good enough."""
        self.forget_couplings()
        return self._passes(x, residuals, _SLOW_ROUNDING)

    def growth(self, residuals: np.ndarray) -> float:
        """Return the size of a residual relative to the first one, whatever the units of the equations."""
        scales = np.maximum(self._first, self.couplings.sizes @ self.couplings.changes_for(self._first))
        now, first = (np.linalg.norm(quotient(norms, scales)) for norms in (residuals, self._first))
        return float(now / first) if first > 0 else np.inf

    def reduction(self, residuals: np.ndarray) -> float:
        """Return the norm of a residual over that of the first one."""
        return float(np.linalg.norm(residuals) / (np.linalg.norm(self._first) or np.inf))

    def has_grown(self, residuals: np.ndarray, factor: float) -> bool:
        """Return whether a residual exceeds the first one by a positive factor, in any way of measuring it."""
        return 0 < factor * np.linalg.norm(self._first) < np.linalg.norm(residuals) and self.growth(residuals) > factor

    def _passes(self, x: np.ndarray, residuals: np.ndarray, margin: np.ndarray | float) -> bool:
        self._residuals, margin = residuals, np.where(self._idle >= _PATIENCE, _STALLED_ROUNDING, margin)
        self._measure_own_scales(x - self._start)
        self._wanted = wanted = np.minimum(self._rtol * self._own, self._cap)
        if _within(residuals, wanted):
            return True
        self._state = self._layout.norms(x)
        self._rounding = self._spread(self.couplings.sizes @ self._state)
        if not _within(residuals, wanted, 10 * margin * self._rounding):
            return False
        # That estimate is only a hint. Rounding may end a solve once it is measured here and now.
        self.forget_couplings()
        self._rounding = self._spread(self._layout.norms(self._product(self._layout.noise() * x)))
        return _within(residuals, wanted, margin * self._rounding)

    def _measure_own_scales(self, change: np.ndarray) -> None:
        couplings, changes = self.couplings, self._layout.norms(change)
        has_drifted = np.abs(changes - self._changes) > _DRIFT * changes
        for equation, field in enumerate(couplings.lead):
            if couplings.is_multiplier[equation]:  # the change obeys the constraint, so a product would cancel
                self._own[equation] = couplings.lead_sizes[equation] * changes[field]
            elif has_drifted[field]:
                self._own[equation] = self._layout.norms(self._product(self._layout.only(field, change)))[equation]
        self._own[~np.isfinite(self._own)] = 0
        self._changes[has_drifted] = changes[has_drifted]

    def _spread(self, terms: np.ndarray) -> np.ndarray:
        """Return the rounding of sums with terms of these sizes, and of the noise that it causes in other fields."""
        couplings, rounding = self.couplings, _EPSILON * (np.where(np.isfinite(terms), terms, 0) + self._data)
        return np.maximum(rounding, couplings.sizes @ couplings.changes_for(rounding * ~couplings.is_multiplier))

    def _balanced_scales(self) -> np.ndarray:
        """Return the size that each residual has or is about to get."""
        couplings = self.couplings
        changes = np.maximum(self._changes * ~couplings.is_multiplier, couplings.changes_for(self._residuals))
        terms = couplings.sizes * changes
        is_measured = self._own > 0
        terms[is_measured, couplings.lead[is_measured]] = 0
        scales = np.maximum.reduce([self._own, self._residuals, terms.sum(axis=1)])
        # A constraint also feels what a third field is about to do to its own, as a temperature does to a velocity.
        passed_on = couplings.lead_sizes * couplings.changes_for(scales * ~couplings.is_multiplier)[couplings.lead]
        is_unreached = couplings.is_multiplier & ~is_measured & (scales < _UNREACHED * passed_on)
        return np.where(is_unreached, passed_on, scales)

    def safe_share(self) -> float:
        """Return the share of the residual that could change a field by as much as its present size.

        It is tiny where a multiplier is yet to take up a large load, such as the atmosphere's pressure.
        """
        is_open, couplings = self._residuals > self._rounding, self.couplings
        return float(
            ((couplings.lead_sizes * self._state[couplings.lead])[is_open] / self._residuals[is_open]).min(initial=1)
        )

    def rounding_errors(self, x: np.ndarray) -> np.ndarray:
        """Return the norm of each field's change that rounding could hide."""
        couplings = self.couplings
        return couplings.changes_for(_SLOW_ROUNDING * self._spread(couplings.sizes @ self._layout.norms(x)))

    def field_weights(self) -> np.ndarray:
        """Return factors that make the fields' changes comparable. Multipliers follow the others, and get zero."""
        changes = self.couplings.changes_for(self._balanced_scales())
        return quotient(np.ones(len(changes)), changes)

    def aims(self) -> tuple[np.ndarray, np.ndarray]:
        """Return weights for the equations in the next iteration, and the residual that each should reach."""
        balanced = self._balanced_scales()
        expected = np.where(self._own > 0, self._wanted, np.minimum(self._rtol * balanced, self._cap))
        aims = np.maximum(expected, self._rounding / 2)
        shares = quotient(self._residuals, balanced)
        level = min(quotient(aims, balanced).max(), self._rtol, shares[self._residuals > aims].max(initial=0) or 1)
        scales = np.maximum(aims, balanced * level / _IMBALANCE)
        # An equation that nothing has reached yet has no scale, and no say.
        unit = scales[shares.argmax()] or 1.0
        return np.where(scales > 0, quotient(unit, scales), 1e-100), np.where(aims > 0, aims, np.inf)


def _within(residuals: np.ndarray, wanted: np.ndarray, rounding: np.ndarray | float = 0.0) -> bool:
    above = residuals > rounding
    return bool((residuals[above] <= wanted[above]).all() and np.linalg.norm(residuals[above] / wanted[above]) <= 1)
