"""How strongly each field enters each equation: what a solver needs to be indifferent to units."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from firedrake_lps import backend
from firedrake_lps.backend import Space

Product = Callable[[np.ndarray], np.ndarray]  # of a matrix with the owned entries of a vector

_SADDLE = 0.01  # two fields form a saddle point if they couple this strongly, relative to their own blocks
_MINOR = 1e-3  # the weight, in the fit of the scales, of a block that determines no field


class FieldLayout:
    """Where each field stands among the owned entries of a space's vectors.

    The components of a vector count as fields, since they may be species in different units. A
    vector in space that stands beside other fields, as a velocity does, counts as one.
    """

    def __init__(self, space: Space) -> None:
        self.comm, self.size = space.comm, 0
        self.parts: list[slice] = []
        counts, components = [], []
        for field in space:
            end = self.size + backend.owned_node_count(field) * field.block_size
            is_whole = len(space) > 1 and field.value_shape == (backend.mesh_of(space).geometric_dimension,)
            stride = 1 if is_whole else field.block_size
            components += [len(self.parts) + component % stride for component in range(field.value_size)]
            self.parts += [slice(self.size + first, end, stride) for first in range(stride)]
            counts += [field.dim() // stride] * stride
            self.size = end
        self.counts = np.array(counts)
        self.field_of_component = np.array(components)

    def __len__(self) -> int:
        return len(self.parts)

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return each field's scalar product of `b` with `a`, or with each of its rows. Collective."""
        own = np.array([a[..., part] @ b[part] for part in self.parts])
        self.comm.Allreduce(own, total := np.empty_like(own))
        return total

    def norms(self, values: np.ndarray) -> np.ndarray:
        """Return each field's Euclidean norm. Collective."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(self.products(values, values))

    def scale(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Multiply each field by its factor, in place."""
        for part, factor in zip(self.parts, factors, strict=True):
            if factor != 1:
                values[part] *= factor
        return values

    def only(self, field: int, values: np.ndarray) -> np.ndarray:
        """Return a copy with zeros for the other fields."""
        result = np.zeros_like(values)
        result[self.parts[field]] = values[self.parts[field]]
        return result

    def noise(self) -> np.ndarray:
        """Return random entries of size one, the same at every call."""
        return np.random.default_rng(self.comm.rank).standard_normal(self.size)


class Couplings:
    """The sizes of a matrix's blocks, and the roles of the fields that follow from them.

    Attributes
    ----------
    sizes
        ``[equation, field]``: by how much the block stretches a random vector.
    is_multiplier
        Which fields enforce a constraint on a larger one, as a pressure does.
    lead
        The field that each equation determines or, if it is a multiplier's, constrains.
    """

    def __init__(self, sizes: np.ndarray, counts: np.ndarray) -> None:
        self.sizes = sizes = np.where(np.isfinite(sizes), sizes, 0)
        logs, fields = np.log(np.where(sizes > 0, sizes, 1e-300)), np.arange(len(sizes))
        # Products round a cycle of blocks do not depend on the units.
        mutual = logs + logs.T - np.add.outer(np.diag(logs), np.diag(logs))
        constrains = (mutual > np.log(_SADDLE)) & (sizes > 0) & (sizes.T > 0) & np.less.outer(counts, counts)
        self.is_multiplier = constrains.any(axis=1)
        self.lead = np.where(self.is_multiplier, np.where(constrains, mutual, -np.inf).argmax(axis=1), fields)
        free = np.setdiff1d(fields[~self.is_multiplier], self.lead[self.is_multiplier])
        self.lead[free] = free[_best_matching(logs[np.ix_(free, free)])]
        self.lead_sizes = sizes[fields, self.lead]

    @classmethod
    def measure(cls, layout: FieldLayout, product: Product, fixed_rows: np.ndarray) -> "Couplings":
        """Probe a matrix, less the rows and columns of its boundary conditions, with one product for each field."""
        noise = layout.noise()
        noise[fixed_rows] = 0
        images = [layout.norms(product(layout.only(field, noise))) for field in range(len(layout))]
        return cls(quotient(np.transpose(images), layout.norms(noise)), layout.counts)

    def changes_for(self, residuals: np.ndarray) -> np.ndarray:
        """Return how much each field other than a multiplier must change to remove residuals of these norms."""
        changes = np.zeros(len(residuals))
        np.fmax.at(changes, self.lead, quotient(residuals, self.lead_sizes))
        return changes

    @cached_property
    def balance(self) -> tuple[np.ndarray, np.ndarray]:
        """Powers of two for each equation and each field that bring the leading blocks to size one.

        This is the scaling of Curtis and Reid ("On the automatic scaling of matrices for Gaussian
        elimination"), by blocks. The scaled matrix is the same in any units.
        """
        count = len(self.sizes)
        weights = np.full((count, count), _MINOR)
        weights[np.arange(count), self.lead] = 1
        weights[self.lead[self.is_multiplier], self.is_multiplier] = 1
        rows, columns = np.nonzero(self.sizes)
        design = np.hstack([np.eye(count)[rows], np.eye(count)[columns]]) * weights[rows, columns, None]
        exponents = np.linalg.lstsq(design, -np.log2(self.sizes[rows, columns]) * weights[rows, columns])[0]
        return 2 ** exponents[:count].round(), 2 ** exponents[count:].round()


def _best_matching(scores: np.ndarray) -> np.ndarray:
    """Return a column for each row, all different, with the largest sum of the scores."""
    if len(scores) < 2:
        return np.arange(len(scores))
    from scipy.optimize import linear_sum_assignment  # which takes as long to import as a small problem to solve

    return linear_sum_assignment(scores, maximize=True)[1]


def quotient(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    """Return a / b, and zero where b is."""
    return a / np.where(b > 0, b, np.inf)
