"""Forms at the time levels of a finished step, so that fluxes and forces balance it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd

from firedrake_lps.assembly.arrays import write_values
from firedrake_lps.backend import taped
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Lagged, substitute, without_aliases
from firedrake_lps.projection.algebra import replace
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.timestepping.forms import StageForms
from firedrake_lps.timestepping.record import SolvedStage, StepRecord
from firedrake_lps.timestepping.schemes import Scheme


class StepBalance:
    """Poses a step's stages again, in a state and a time of its own. The model's stay as they are.

    Attributes
    ----------
    state, forms
        Where the forms find a stage's solution, and its data.
    """

    def __init__(self, model: Model, scheme: Scheme) -> None:
        self._model = model
        self._time = fd.Constant(0.0)
        self.state = fd.Function(model.state.function_space())
        self.forms = StageForms(model, scheme, 1.0)

    @cached_property
    def residual(self) -> LPSForm:
        """The form that a stage has made vanish."""
        return self._on_own_state(self.forms.residual)

    def averaged(self, form: Form | float) -> LPSForm:
        """Return a form of the model's state at the time levels at which a stage takes the convection."""
        form = without_aliases(as_lps_form(form), self._model.state)
        return self._on_own_state(self.forms.in_time(form))

    def _on_own_state(self, form: LPSForm) -> LPSForm:
        form = substitute(form, Lagged, self.state)
        return replace(form, {self._model.state: self.state, self._model.time: self._time})

    def mean(self, record: StepRecord, read: Callable[[], Any], *, last_stage: bool) -> Any:
        """Return the mean over a step of what is read from such forms, or else its value in the last stage."""
        stages = record.balanced_stages(record.course)
        shares = {len(stages) - 1: 1.0} if last_stage else dict(enumerate(record.shares.values()))
        parts = []
        for number, share in shares.items():
            self.load(record, number, stages[number])
            parts.append(share * read())
        return sum(parts[1:], parts[0])

    @taped("steps:load_stage")
    def load(self, record: StepRecord, number: int, solved: SolvedStage) -> None:
        """Give the forms the data of one of a step's balanced stages."""
        self.forms.pose(solved.start_time, solved.stage)
        self._time.assign(solved.start_time + solved.stage.time)
        write_values(self.state, solved.state)
