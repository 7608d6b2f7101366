"""What a mean takes in at each step, and where it keeps its integrals: in arrays, or in a Function."""

import math
from collections.abc import Callable
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl

from firedrake_lps import backend
from firedrake_lps.adaptivity.following import carried, coarse_cells_across, will_be_replaced
from firedrake_lps.backend import Expr
from firedrake_lps.diagnostics.nodal_values import NodalField, NodalValues
from firedrake_lps.diagnostics.statistics.axes import axes_of
from firedrake_lps.diagnostics.statistics.homogeneous import HomogeneousMean
from firedrake_lps.errors import InputError, require_integer
from firedrake_lps.parallel import Comm

_BATCHES, _BATCHES_OF_FIELD = 32, 8


class Samples:
    """Numbers that all ranks share. A user's function is not called before the first step, so its `shape` is unknown.

    Attributes
    ----------
    storage
        The last numbers and then the batches' integrals, once there are any.
    """

    batch_count = _BATCHES

    def __init__(
        self,
        read: Callable[[], Any],
        comm: Comm,
        layers: HomogeneousMean | None = None,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        self._read, self.comm, self.layers, self.shape = read, comm, layers, shape
        self.storage: np.ndarray | None = None

    def take_over(self, earlier: "Samples") -> None:
        """Go on from the records that were kept on a replaced mesh."""
        if self.shape != earlier.shape:
            raise InputError("some of a mean's `bins` have nodes on one mesh, and none on another. Give it fewer.")
        self.storage = earlier.storage

    def present(self) -> np.ndarray:
        """Return the present values. Collective."""
        value = self._read()
        try:
            numbers = np.asarray(value, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"a mean needs a real number or an array of them, not {value!r}") from error
        if self.storage is None:
            self.storage = np.zeros((1 + self.batch_count, *numbers.shape))
        if numbers.shape != self.storage.shape[1:]:
            raise InputError(
                f"a mean has taken in values of the shape {self.storage.shape[1:]}, but now gets {numbers.shape}. "
                "Begin it anew with a later `start`."
            )
        return numbers

    def records(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the last values and the batches' integrals, to read and to write."""
        storage = cast(np.ndarray, self.storage)
        return storage[0, ...], storage[1:]

    def stored(self) -> tuple[dict[str, fd.Function], dict[str, np.ndarray]]:
        """Return the Functions and the arrays that hold those."""
        return {}, {} if self.storage is None else {"records": self.storage}

    def result(self, values: np.ndarray) -> Any:
        """Return a statistic as the user gets it."""
        return values


class FieldSamples(Samples):
    """The same for an expression's values at this rank's nodes."""

    batch_count = _BATCHES_OF_FIELD

    def __init__(self, expression: Expr) -> None:
        self.field = NodalField(expression, "a mean")
        self._shape = expression.ufl_shape
        super().__init__(self.field, self.field.function.comm)
        self._function = self.field.new_function(((1 + self.batch_count) * math.prod(self._shape),))

    def take_over(self, earlier: Samples) -> None:
        """Go on from the records that were kept on a replaced mesh."""
        self._function = carried(earlier.stored()[0]["records"])

    def present(self) -> np.ndarray:
        """Return the present values. Collective."""
        return self.field().dat.data_ro.reshape(-1, *self._shape)

    def records(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the last values and the batches' integrals, to read and to write."""
        by_node = backend.owned_values(self._function, write=True)[0].reshape(-1, 1 + self.batch_count, *self._shape)
        return by_node[:, 0], np.moveaxis(by_node[:, 1:], 1, 0)

    def stored(self) -> tuple[dict[str, fd.Function], dict[str, np.ndarray]]:
        """Return the Functions and the arrays that hold those."""
        return {"records": self._function}, {}

    def result(self, values: np.ndarray) -> fd.Function:
        """Return a statistic as a Function."""
        if np.shape(values)[:1] != self._function.dat.data_ro.shape[:1]:
            raise InputError("a statistic of a field must have a row for each node. For one number, pass `over`.")
        function = self.field.new_function(values.shape[1:])
        backend.owned_values(function, write=True)[0][:] = values.ravel()
        return function


def samples_of(quantity: Any, over: str, bins: int | None, comm: Comm) -> Samples:
    """Return those of a `Mean` with these arguments."""
    is_expression = isinstance(quantity, ufl.core.expr.Expr)
    if not is_expression and not callable(quantity):
        raise InputError(
            f"a mean needs a UFL expression or a function of no arguments, not a {type(quantity).__name__}"
        )
    if bins is not None and not over:
        raise InputError("bins divide the directions that `over` leaves. Name the homogeneous ones, as in over='xz'.")
    if not is_expression:
        if over:
            raise InputError("only a UFL expression has a mean over directions. Leave out `over`.")
        return Samples(quantity, comm)
    if over == "":
        return FieldSamples(quantity)
    values = NodalValues(quantity, "a mean")
    bins = None if bins is None else require_integer("bins", bins, minimum=2)
    if bins is None and will_be_replaced(values.mesh):  # every mesh must have the same
        bins = max(round(values.degree * coarse_cells_across(values.mesh) / 2), 2)
    layers = HomogeneousMean(values, axes_of(values.mesh, "over", over), bins)
    shape = (len(layers.points), *values.shape) if layers.kept else values.shape
    return Samples(lambda: layers().reshape(shape), values.mesh.comm, layers, shape)
