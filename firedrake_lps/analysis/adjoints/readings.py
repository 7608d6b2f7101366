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
from firedrake_lps.analysis.adjoints.blocks import Data, ReplayedBlock, is_component, within_timestep
from firedrake_lps.analysis.adjoints.constants import keep_constants
from firedrake_lps.analysis.adjoints.writes import depends_on_control, follow_unseen_write
from firedrake_lps.assembly.arrays import holding, values_of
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
    block = _SumsBlock(functools.partial(function, weights), weights)
    with stop_annotating():
        if isinstance(source, fd.Function):
            follow_unseen_write(source)
        block.add_dependency(within_timestep(source))
    get_working_tape().add_block(block)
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


def root(function: Callable[[float], float], square: float) -> float:
    """Take a root whose derivative at zero is zero, so that a norm can be squared again there."""
    if not isinstance(square, AdjFloat):
        return function(square)
    get_working_tape().add_block(block := _RootBlock())
    block.add_dependency(square)
    return _as_outputs(block, function(float(square)))


class _RootBlock(Block):
    def recompute_component(self, inputs: list[float], *others: Any) -> AdjFloat:
        return AdjFloat(max(float(inputs[0]), 0.0) ** 0.5)

    def evaluate_adj_component(self, inputs: list[float], seeds: list[float], *others: Any) -> float:
        return float(seeds[0]) / (2 * float(inputs[0]) ** 0.5) if inputs[0] > 0 else 0.0

    evaluate_tlm_component = evaluate_hessian_component = ReplayedBlock.evaluate_tlm_component


def interpolated(function: Callable[..., Any], expression: Any, values: fd.Function, interpolate: Any) -> fd.Function:
    """Evaluate a probe's expression at its points by Firedrake's own block."""
    if any(map(is_component, all_coefficients([expression]))):
        refusal = Refusal(_read_by([expression]), "the tape cannot follow a probe of a component w.sub(0). Write w[0].")
        with stop_annotating():
            function(expression, values, interpolate)
        return _as_outputs(refusal, values)
    keep_constants(backend.constants_in(expression))
    return fd.assemble(fd.interpolate(expression, values.function_space()))


def accumulated(function: Callable[..., None], average: Any, weight: float, share_of_previous: float) -> None:
    """Update a time average by Firedrake's own blocks."""
    if weight == 1 and not share_of_previous:
        average.mean.assign(average.function)
        return
    newest = share_of_previous * average.previous + (1 - share_of_previous) * average.function
    average.mean.assign((1 - weight) * average.mean + weight * newest)


def remembered(function: Callable[..., None], average: Any) -> None:
    """Keep a time average's last value in the same way."""
    average.previous.assign(average.function)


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
        """Return whether a control has a part in the inputs."""
        return depends_on_control(self._tape, self.get_dependencies())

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
