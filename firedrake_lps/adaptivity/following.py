"""Lets probes, forces and averages follow a stepper from the mesh that they were made on to its present one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.adaptivity.built import Built
from firedrake_lps.adaptivity.carrying import carry
from firedrake_lps.backend import Expr, Mesh
from firedrake_lps.errors import InputError
from firedrake_lps.meshes.adapted.transfer import Interpolation
from firedrake_lps.models.model import Model
from firedrake_lps.models.placeholders import Lagged, lagged
from firedrake_lps.solvers.multigrid.coarsening import Coarsening
from firedrake_lps.timestepping.stepper import TimeStepper

T = TypeVar("T")


class Succession:
    """The models that one stepper has had. Each one's mesh knows of it, but it keeps only the `present` one alive."""

    def __init__(self, first: Built) -> None:
        self.go_on_with(first)

    def go_on_with(self, built: Built) -> None:
        """Make a model the present one."""
        self.present = built
        backend.mesh_cache(built.model.mesh)["succession"] = _Member(built, self)


@dataclass(frozen=True)
class _Member:
    built: Built
    succession: Succession


def _member(mesh: Mesh) -> _Member:
    return backend.mesh_cache(mesh)["succession"]


def will_be_replaced(mesh: Mesh) -> bool:
    """Return whether a mesh is, or was, that of an `AdaptiveMeshStepper`."""
    return "succession" in backend.mesh_cache(mesh)


def coarse_cells_across(mesh: Mesh) -> float:
    """Return about how many cells such a mesh has along a line when it is coarsest."""
    roots = _member(mesh).built.forest.roots
    return 2 * (len(roots) / math.factorial(roots.dimension)) ** (1 / roots.dimension)


def is_replaced(mesh: Mesh) -> bool:
    """Return whether its stepper has gone on to another."""
    return will_be_replaced(mesh) and _member(mesh).succession.present is not _member(mesh).built


def present_mesh(mesh: Mesh) -> Mesh:
    """Return the one that has replaced it."""
    return _member(mesh).succession.present.model.mesh


def followed(expression: Expr, mesh: Mesh) -> Expr:
    """Return an expression on a replaced mesh as one of the present model's fields and data. Collective."""
    member = _member(mesh)
    return _Renaming(member.built.model, member.succession.present.model).renamed(expression)


def carried(function: fd.Function) -> fd.Function:
    """Return the interpolant, on the present mesh, of a Function on a replaced one. Collective."""
    member = _member(backend.mesh_of(function.function_space()))
    present = member.succession.present
    result = fd.Function(fd.FunctionSpace(present.model.mesh, function.ufl_element()), name=function.name())
    carry(function, result, Interpolation(member.built.adapted, present.adapted))
    return result


class Following(Generic[T]):
    """What `make` returns for a model, a stepper or an expression. A call gives that for the present mesh."""

    def __init__(self, subject: Any, make: Callable[[Any], T]) -> None:
        self._make = make
        self._attach(subject)

    def _attach(self, subject: Any) -> None:
        self._made = self._make(subject)
        self._subject = subject
        self._mesh = _mesh_under(subject)

    def __call__(self) -> T:
        """Make it anew if the mesh was replaced. Collective."""
        if self._mesh is not None and is_replaced(self._mesh):
            self._attach(self._present_subject())
        return self._made

    def _present_subject(self) -> Any:
        if isinstance(self._subject, Model):
            return _member(self._mesh).succession.present.model
        return self._subject if isinstance(self._subject, TimeStepper) else followed(self._subject, self._mesh)


def _mesh_under(subject: Any) -> Mesh | None:
    if isinstance(subject, Model | TimeStepper):
        return subject.mesh if isinstance(subject, Model) else subject.model.mesh
    return next(iter(ufl.domain.extract_domains(subject))) if isinstance(subject, ufl.core.expr.Expr) else None


class _Renaming(Coarsening):
    """Puts one model's Functions and Constants in the places of another's that the same function has built."""

    def __init__(self, old: Model, new: Model) -> None:
        super().__init__(new.mesh)
        self._old_mesh = old.mesh
        self._constants = dict(zip(constants_of(old), constants_of(new), strict=False))
        self._by_storage: dict[tuple[Any, ...], fd.Function] = {}
        for before, now in zip(functions_of(old), functions_of(new), strict=False):
            for own, other in zip((before, *before.subfunctions), (now, *now.subfunctions), strict=False):
                self._by_storage[tuple(backend.storage_of(own))] = other

    def renamed(self, expression: Expr) -> Expr:
        return self._expression(expression)

    def _expression(self, expression: Any) -> Any:
        return ufl.replace(super()._expression(expression), self._constants)

    def function(self, function: fd.Function) -> fd.Function:
        storage = backend.storage_of(function)
        whole = self._by_storage.get(tuple((data, ()) for data, _ in storage))
        if whole is None and backend.is_real(function):
            return super().function(function)
        if whole is None:
            raise InputError(
                f"the mesh has changed, but {function.name()} is no part of the model, and so has stayed behind. "
                "Use an expression of the model's fields, or a function that reads stepper.model at each call."
            )
        if isinstance(function, Lagged):
            return lagged(whole)
        component = storage[0][1]
        return whole.sub(int(np.ravel_multi_index(component, whole.ufl_shape))) if component else whole


def constants_of(model: Model) -> list[fd.Constant]:
    """Return a model's Constants, in an order that is the same on every mesh."""
    return [model.time, *model.constants().values()]


def functions_of(model: Model) -> list[fd.Function]:
    """Return its Functions in the same way."""
    return [model.state, model.mesh.coordinates, *model.coefficients()]
