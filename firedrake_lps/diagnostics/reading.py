"""Reads forms of a steady model, or of a stepper at the time levels of its last step."""

from collections.abc import Callable
from typing import Any, Protocol

from firedrake_lps.errors import InputError
from firedrake_lps.models.model import Model
from firedrake_lps.projection.forms import Form, LPSForm, as_lps_form
from firedrake_lps.timestepping.balance import StepBalance
from firedrake_lps.timestepping.stepper import TimeStepper

Source = Model | TimeStepper


class TimeLevels(Protocol):
    """Where in time a model's forms are taken."""

    @property
    def residual(self) -> LPSForm:
        """The form that was made to vanish."""

    def averaged(self, form: Form | float) -> LPSForm:
        """Return another form at the time levels that the convection has there."""


class _Present:
    """The model's present state, without its time derivative."""

    def __init__(self, model: Model) -> None:
        self.residual = model.residual

    def averaged(self, form: Form | float) -> LPSForm:
        return as_lps_form(form)


def model_of(source: Source) -> Model:
    """Return a model, or a stepper's."""
    if not isinstance(source, Model | TimeStepper):
        raise InputError(f"forces and fluxes need a model or a stepper, not a {type(source).__name__}")
    return source.model if isinstance(source, TimeStepper) else source


class Reading:
    """A quantity that is linear in a model's terms. For a stepper that has stepped, it balances the last step.

    Parameters
    ----------
    prepare
        Returns what computes the quantity at some time levels. It is called when those are first needed.
    last_stage
        Whether to read the step's last stage alone, as runs of revision 1 do.
    """

    def __init__(
        self, source: Source, prepare: Callable[[TimeLevels], Callable[..., Any]], *, last_stage: bool
    ) -> None:
        self._source = source
        self._last_stage = last_stage
        self._prepare = prepare
        self._prepared: dict[LPSForm | StepBalance, Callable[..., Any]] = {}
        if isinstance(source, TimeStepper) and source.balance is None:
            source.balance = StepBalance(source.model, source.scheme)

    def __call__(self, *arguments: Any) -> Any:
        """Return the value. The arguments are passed on. Collective."""
        source = self._source
        if isinstance(source, TimeStepper) and source.balance is not None and source.last_step is not None:
            read = self._reader(source.balance, source.balance)
            last_stage = self._last_stage or source.model.formulation.revision < 2
            return source.balance.mean(source.last_step, lambda: read(*arguments), last_stage=last_stage)
        model = model_of(source)
        return self._reader(model.residual, _Present(model))(*arguments)

    def _reader(self, key: LPSForm | StepBalance, levels: TimeLevels) -> Callable[..., Any]:
        if key not in self._prepared:
            self._prepared[key] = self._prepare(levels)
        return self._prepared[key]
