"""The diagnostics on the tape: what they read goes on it, so that their numbers may enter a functional."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block, get_working_tape, stop_annotating

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.blocks import Data, holding, is_component
from firedrake_lps.assembly.arrays import values_of
from firedrake_lps.errors import InputError
from firedrake_lps.projection.fields import all_coefficients


class Numbers(np.ndarray):
    """An array of the tape's numbers. NumPy's tests, such as `isfinite`, take no objects, so they get floats."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **keywords: Any) -> Any:
        """Apply a ufunc to each number."""
        kind = float if ufunc in (np.isfinite, np.isinf, np.isnan) else object
        operands = [np.asarray(x, dtype=kind) if isinstance(x, Numbers | AdjFloat) else x for x in inputs]
        if "out" in keywords:
            keywords["out"] = tuple(map(np.asarray, keywords["out"]))
        result = getattr(ufunc, method)(*operands, **keywords)
        return result.view(Numbers) if isinstance(result, np.ndarray) and result.dtype == object else result


def sums(function: Callable[..., np.ndarray], weights: Any, source: Any) -> np.ndarray:
    """Return weighted sums of a Function's values, and record them."""
    get_working_tape().add_block(block := _SumsBlock(functools.partial(function, weights), weights))
    block.add_dependency(source)
    return _as_outputs(block, function(weights, source))


class _SumsBlock(Block):
    def __init__(self, apply: Callable[[Any], np.ndarray], weights: Any) -> None:
        super().__init__()
        self._apply, self._weights = apply, weights

    def prepare_recompute_component(self, inputs: list[Any], relevant: Any) -> np.ndarray:
        return self._apply(*inputs)

    def recompute_component(self, inputs: Any, variable: Any, idx: int, prepared: np.ndarray) -> AdjFloat:
        return AdjFloat(prepared[idx])

    def evaluate_adj_component(self, inputs: list[Any], seeds: list[Any], *others: Any) -> Any:
        return holding(inputs[0].function_space().dual(), self._weights.T @ np.array([seed or 0.0 for seed in seeds]))

    def prepare_evaluate_tlm(self, inputs: Any, changes: list[Any], relevant: Any) -> np.ndarray:
        return self._apply(*changes)

    def evaluate_tlm_component(self, inputs: Any, changes: Any, variable: Any, idx: int, prepared: Any) -> AdjFloat:
        return AdjFloat(prepared[idx])

    evaluate_hessian_component = evaluate_adj_component


def interpolated(function: Callable[..., Any], probe: Any) -> fd.Function:
    """Evaluate a probe's expression at its points by Firedrake's own block."""
    return fd.assemble(fd.interpolate(probe._expression, probe._values.function_space()))


def averaged(function: Callable[..., None], average: Any, share: float | None) -> None:
    """Update a time average by Firedrake's own blocks."""
    mean, previous, present = average.mean, average.previous, average.function
    mean.assign(present if share is None else (1 - share) * mean + share / 2 * (previous + present))
    previous.assign(present)


def unfollowed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call a diagnostic that has no derivative. Its results may be looked at, but a functional of them is refused."""
    with stop_annotating():
        result = function(*arguments, **keywords)
        source = inspect.signature(function).bind(*arguments, **keywords).args[0]
        block = Refusal(
            _read_by(source.residual.expressions() if hasattr(source, "residual") else [source]),
            f"the tape cannot follow lps.{function.__name__}. Write the functional with assemble or a Probe.",
        )
    return _as_outputs(block, result)


def _read_by(expressions: Sequence[Any]) -> list[fd.Function]:
    """Return the Functions that expressions read. The tape knows no ``w.sub(0)``, so its last writer stands in."""
    writers = {}
    for component in filter(is_component, all_coefficients(expressions)):
        outputs = (v.output for block in reversed(get_working_tape().get_blocks()) for v in block.get_outputs())
        sharing = (f for f in outputs if isinstance(f, fd.Function) and backend.share_data(f, component))
        if (writer := next(sharing, None)) is not None:
            writers[component] = writer
    return [*Data.of(expressions, but=list(writers)).functions, *writers.values()]


class Refusal(Block):
    """Stands for a computation that the tape cannot follow. Its replay gives NaN, and its adjoint an error."""

    def __init__(self, sources: Sequence[fd.Function], message: str) -> None:
        super().__init__()
        self._message, self._tape = message, get_working_tape()
        for source in sources:
            self.add_dependency(source)
        self._tape.add_block(self)

    def prepare_recompute_component(self, *arguments: Any) -> bool:
        """Return whether a control has a part in the inputs, which pyadjoint marks only for derivatives."""
        changed: set[Any] = set()
        for block in self._tape.get_blocks():
            if any(variable.is_control or variable in changed for variable in block.get_dependencies()):
                changed.update(block.get_outputs())
            if block is self:
                break
        return not changed.isdisjoint(self.get_outputs())

    def recompute_component(self, inputs: Any, variable: Any, idx: int, has_changed: bool) -> Any:
        """Return NaN, or keep an output that is still right."""
        return backend.as_checkpoint(_unknown(variable.output)) if has_changed else None

    def evaluate_tlm_component(self, inputs: Any, changes: Any, variable: Any, *others: Any) -> Any:
        """Return NaN."""
        return _unknown(variable.output)

    def evaluate_adj_component(self, *arguments: Any) -> NoReturn:
        """Refuse."""
        raise InputError(self._message)


def _unknown(like: Any) -> Any:
    return AdjFloat(np.nan) if isinstance(like, float) else holding(like.function_space(), np.nan * values_of(like))


def _as_outputs(block: Block, result: Any) -> Any:
    """Return a result with each of its numbers and Functions as an output of the block."""
    if isinstance(result, np.ndarray):
        numbers = np.array([_as_outputs(block, value) for value in result.flat], dtype=object)
        return numbers.reshape(result.shape).view(Numbers)
    if isinstance(result, tuple):
        return tuple(_as_outputs(block, part) for part in result)
    if dataclasses.is_dataclass(result) and not isinstance(result, type):
        return dataclasses.replace(result, **{name: _as_outputs(block, part) for name, part in vars(result).items()})
    output = result if isinstance(result, fd.Function) else AdjFloat(result)
    block.add_output(output.create_block_variable())
    return output
