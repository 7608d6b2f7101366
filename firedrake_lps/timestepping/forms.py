"""A model's terms at the time levels of a stage. One form serves all stages: only its data change."""

from functools import cached_property

import firedrake as fd
import numpy as np

from firedrake_lps.assembly.arrays import write_values
from firedrake_lps.errors import InputError
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Lagged, Rate, placeholders, substitute
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.forms import LPSForm, as_lps_form
from firedrake_lps.projection.rows import select
from firedrake_lps.timestepping.schemes import Scheme
from firedrake_lps.timestepping.step import Stage


class StageForms:
    """Holds the data of a `Stage` for forms in the model's state and time.

    Attributes
    ----------
    holders
        The Function for each array of a stage that the scheme needs, by its name there.
    weight, theta, old_time
        Constants for the stage's numbers.
    """

    def __init__(self, model: Model, scheme: Scheme, dt: float) -> None:
        self._model = model
        self._scheme = scheme
        is_needed = {"known_rate": True, "wind": scheme.extrapolates_wind, "old": scheme.theta < 1}
        self.holders = {name: fd.Function(model.state.function_space()) for name in is_needed if is_needed[name]}
        self.weight = fd.Constant(1 / dt)
        self.old_time = fd.Constant(0.0)
        self.theta = fd.Constant(scheme.theta)

    @cached_property
    def residual(self) -> LPSForm:
        """The form that a stage makes vanish."""
        return self.in_time(*self._model.time_levels())

    def in_time(self, averaged: LPSForm, implicit: LPSForm | float = 0) -> LPSForm:
        """Return terms as a stage takes them: a mean of the first over both time levels, and the second at the new."""
        state = self._model.state
        if self._scheme.is_cheap and "wind" in self.holders:
            averaged, implicit = (
                substitute(as_lps_form(f), Lagged, self.holders["wind"]) for f in (averaged, implicit)
            )
        form = (self.theta * averaged if "old" in self.holders else averaged) + implicit
        if "wind" in self.holders:
            winds = [marker for marker in placeholders(form, Lagged) if marker.is_wind]
            form = replace(form, dict.fromkeys(winds, self.holders["wind"]))
        if "old" in self.holders:
            form += (1 - self.theta) * self._at_old_time(averaged)
        return substitute(form, Rate, self.weight * state + self.holders["known_rate"])

    def _at_old_time(self, form: LPSForm) -> LPSForm:
        """A multiplier, such as the pressure, has one value for the whole step."""
        model, old = self._model, self.holders["old"]
        old_state = select(model.formulation.derived_components, old, model.by_kind(old, model.state))
        return replace(substitute(form, Lagged, old), {model.state: old_state, model.time: self.old_time})

    def arrays_of(self, stage: Stage) -> dict[str, np.ndarray]:
        """Return what goes into each of the `holders`."""
        arrays = {"known_rate": stage.known_rate, "wind": stage.old if stage.wind is None else stage.wind}
        return {name: arrays.get(name, stage.old) for name in self.holders}

    def pose(self, start_time: float, stage: Stage) -> None:
        """Set all that the forms read of a stage, but for the state and its time."""
        name = type(self._scheme).__name__
        if stage.theta != 1 and "old" not in self.holders:
            raise InputError(f"{name} solves a stage with theta = {stage.theta:g}. Give the class a theta below one.")
        if stage.wind is not None and "wind" not in self.holders:
            raise InputError(f"{name} solves a stage with a wind. Give the class extrapolates_wind = True.")
        self.weight.assign(stage.weight)
        self.theta.assign(stage.theta)
        self.old_time.assign(start_time + stage.old_time)
        for part, values in self.arrays_of(stage).items():
            write_values(self.holders[part], values)
