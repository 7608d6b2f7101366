"""The functions in which an element's mass and stiffness matrices are all diagonal.

This is the fast diagonalization of Lynch, Rice and Thomas, "Direct solution of partial difference equations by tensor
product methods". A simplex has no axes to take apart, so its stiffness is the same in all directions.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg

from firedrake_lps.meshes import reference
from firedrake_lps.meshes.reference import Factors


@dataclass(frozen=True, eq=False)
class Modes:
    """The matrices are those of a reference cell of unit volume: first the mass, then the stiffnesses.

    Attributes
    ----------
    factors
        Tables whose Kronecker product is ``[mode, basis function]``.
    eigenvalues, diagonals
        ``[matrix, mode]`` and ``[matrix, basis function]``.
    directions
        ``[stiffness, axis, axis]``: the share that each gets of a diffusion tensor's entries.
    """

    factors: Factors
    eigenvalues: np.ndarray
    diagonals: np.ndarray
    directions: np.ndarray


@cache
def modes_of(element: Any) -> Modes:
    """Return those of a scalar FInAT element."""
    dimension = element.cell.get_spatial_dimension()
    rule = reference.quadrature(element.complex, 2 * element.degree)
    values = reference.jet_factors(element, rule, (0, (0,) * dimension))
    if len(values) == 1:
        return _isotropic_modes(element, rule)
    slopes = reference.jet_factors(element, rule, (0, (1,) * dimension))[0]
    weights = rule.weights.reshape(len(slopes), -1).sum(axis=1)
    mass, stiffness = (table.T @ (weights[:, None] * table) for table in (values[0], slopes))
    eigenvalues, vectors = scipy.linalg.eigh(stiffness, mass)

    def products(of_mass: np.ndarray, of_stiffness: np.ndarray) -> np.ndarray:
        lines = [
            [of_stiffness if axis == own else of_mass for axis in range(dimension)] for own in range(-1, dimension)
        ]
        return np.array([reference.kronecker(factors) for factors in lines])

    return Modes(
        factors=(vectors.T,) * dimension,
        eigenvalues=products(np.ones(len(eigenvalues)), np.maximum(eigenvalues, 0)),
        diagonals=products(np.diag(mass), np.diag(stiffness)),
        directions=np.array([np.outer(unit, unit) for unit in np.eye(dimension)]),
    )


def _isotropic_modes(element: Any, rule: reference.Rule) -> Modes:
    dimension = rule.points.shape[1]
    metric = np.eye(dimension)
    if reference.is_simplex(element.cell):  # that of a regular one, so that the numbering of the vertices plays no part
        metric = (dimension + 1) * metric - 1
    weights = rule.weights / rule.weights.sum()
    values = reference.tabulate(element, rule.points)
    slopes = reference.gradient_table(element, rule.points)
    mass = values.T @ (weights[:, None] * values)
    stiffness = np.einsum("q,qia,ab,qjb->ij", weights, slopes, metric, slopes, optimize=True)
    eigenvalues, vectors = scipy.linalg.eigh(stiffness, mass)
    return Modes(
        factors=(vectors.T,),
        eigenvalues=np.array([np.ones(len(eigenvalues)), np.maximum(eigenvalues, 0)]),
        diagonals=np.array([np.diag(mass), np.diag(stiffness)]),
        directions=np.linalg.inv(metric)[None] / dimension,
    )
