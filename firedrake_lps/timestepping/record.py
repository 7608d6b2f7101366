"""What a step has done: the stages that it solved, and how they add up to it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firedrake_lps.solvers.model_solver import Statistics
from firedrake_lps.timestepping.step import Past, Solve, Stage

Procedure = Callable[[Past, Solve], Past]  # the arithmetic of a step, for any states and any solver


@dataclass(frozen=True, eq=False)
class SolvedStage:
    """A stage of a step that began at `start_time`, and its solution."""

    start_time: float
    stage: Stage
    state: np.ndarray

    @classmethod
    def at_rate(cls, time: float, state: np.ndarray, rate: np.ndarray) -> "SolvedStage":
        """Return the stage that a state with a known time derivative solves."""
        return cls(time, Stage(0.0, 0.0, rate, state), state)

    @property
    def rate(self) -> np.ndarray:
        """The time derivative in its equations."""
        return self.stage.weight * self.state + self.stage.known_rate


class StageLog(list[SolvedStage]):
    """Solves stages, and remembers them."""

    def __init__(self, solve: Solve) -> None:
        super().__init__()
        self._solve = solve

    def __call__(self, start_time: float, stage: Stage) -> np.ndarray:
        """Return the solution."""
        state = self._solve(start_time, stage)
        self.append(SolvedStage(start_time, dataclasses.replace(stage, guess=None), state))
        return state


@dataclass(frozen=True, eq=False)
class Course:
    """The states before a step, its stages, and the states after it."""

    before: Past
    stages: Sequence[SolvedStage]
    after: Past


@dataclass(frozen=True, eq=False)
class StepRecord:
    """A step that was taken.

    Attributes
    ----------
    start_time, dt
        When it began, and its size. That of a consistent start is zero.
    statistics
        Its iteration counts.
    """

    start_time: float
    dt: float
    course: Course = dataclasses.field(repr=False)
    procedure: Procedure = dataclasses.field(repr=False)
    statistics: Statistics = dataclasses.field(default_factory=Statistics)

    @cached_property
    def traced(self) -> Course:
        """The course with unit vectors for the states before, their rate and the stages' solutions, in this order.

        A scheme is linear in those, so each array there holds the weights that it gives them.
        """
        before = self.course.before
        units = iter(np.eye(len(before.states) + 1 + len(self.course.stages)))
        states = tuple(next(units) for _ in before.states)
        rate = None if before.rate is None else next(units)
        symbols = dataclasses.replace(before, states=states, rate=rate)
        stages = StageLog(lambda start_time, stage: next(units))
        return Course(symbols, stages, self.procedure(symbols, stages))

    def balanced_stages(self, course: Course) -> list[SolvedStage]:
        """Return those of the true or the traced course whose equations, times the `shares`, are the step's."""
        stages = self._known_stages(course)
        return [stages[place] for place in self.shares]

    @cached_property
    def shares(self) -> dict[int, float]:
        """The stages' weights in the step's mean rate of change, by their places.

        No such weights exist for a multistep scheme. Its last stage is the step's equation.
        """
        count = len(self._known_stages(self.course))
        if count == 1:
            return {0: 1.0}
        traced = self.traced
        changes = self.dt * np.transpose([solved.rate for solved in self._known_stages(traced)])
        change = traced.after.states[0] - traced.before.states[0]
        weights = np.linalg.lstsq(changes, change)[0]
        if not np.allclose(changes @ weights, change, rtol=0, atol=1e-10):
            return {count - 1: 1.0}
        return {place: float(weight) for place, weight in enumerate(weights) if abs(weight) > 1e-13}

    def _known_stages(self, course: Course) -> list[SolvedStage]:
        """Return the solved stages, after the one that the rate before them stands for."""
        is_start = self.dt == 0
        known = course.after if is_start else course.before
        solved = [] if is_start else list(course.stages)
        if known.rate is None:
            return solved
        return [SolvedStage.at_rate(self.start_time, known.states[0], known.rate), *solved]
