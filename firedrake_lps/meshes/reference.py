"""Point sets and basis tables on the reference cell."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import FIAT
import numpy as np
from finat.point_set import PointSet
from gem.interpreter import evaluate

Derivative = tuple[int, ...]  # how often each reference coordinate is differentiated
Jet = tuple[int, Derivative]  # a value component and a derivative of it


@dataclass(frozen=True, eq=False)
class Rule:
    """Points with weights. On a tensor-product cell they are the product of `axis`, last index fastest."""

    points: np.ndarray
    weights: np.ndarray
    axis: np.ndarray | None = None


def is_simplex(cell: Any) -> bool:
    """Return whether a FIAT cell is an interval, a triangle or a tetrahedron."""
    return len(cell.get_vertices()) == cell.get_spatial_dimension() + 1


def _product_rule(axis: np.ndarray, weights: np.ndarray, dimension: int) -> Rule:
    points = np.array(list(itertools.product(axis, repeat=dimension)))
    return Rule(points, reduce(np.kron, [weights] * dimension), axis)


@cache
def quadrature(cell: Any, degree: int) -> Rule:
    """Return the rule that Firedrake uses for `degree`; `cell` may be a split one."""
    if cell.is_macrocell() or is_simplex(cell):
        rule = FIAT.create_quadrature(cell, degree)
        return Rule(np.array(rule.get_points()), np.array(rule.get_weights()))
    line = FIAT.create_quadrature(FIAT.ufc_simplex(1), degree)
    return _product_rule(np.ravel(line.get_points()), np.array(line.get_weights()), cell.get_spatial_dimension())


@cache
def lattice(cell: Any, order: int) -> Rule:
    """Return `order` + 1 equally spaced points along each edge, vertices included."""
    if is_simplex(cell):
        points = np.array(FIAT.reference_element.make_lattice(cell.get_vertices(), order))
        return Rule(points, np.ones(len(points)))
    return _product_rule(np.linspace(0, 1, order + 1), np.ones(order + 1), cell.get_spatial_dimension())


def entity_centres(cell: Any) -> np.ndarray:
    """Return the centre of each vertex, edge, face and the cell, in the order of a cell's closure."""
    vertices, topology = np.array(cell.get_vertices()), cell.get_topology()
    entities = [topology[dimension][i] for dimension in sorted(topology) for i in sorted(topology[dimension])]
    return np.array([vertices[list(entity)].mean(axis=0) for entity in entities])


def axis_vertices(cell: Any) -> list[int]:
    """Return the vertex at the end of each coordinate axis."""
    vertices = np.array(cell.get_vertices())
    return [int(np.abs(vertices - unit).sum(axis=1).argmin()) for unit in np.eye(vertices.shape[1])]


def dof_entity_centres(element: Any) -> np.ndarray:
    """Return the centre of the entity that each basis function of a FInAT element belongs to."""
    dofs = element.entity_dofs()
    by_entity = [dofs[dimension][i] for dimension in sorted(dofs) for i in sorted(dofs[dimension])]
    centres = np.zeros((element.space_dimension(), element.cell.get_spatial_dimension()))
    for centre, own in zip(entity_centres(element.cell), by_entity, strict=True):
        centres[list(own)] = centre
    return centres


def vertex_weights(cell: Any, points: Any) -> np.ndarray:
    """Return points as linear or multilinear combinations of the cell's vertices: ``[point, vertex]``."""
    vertices = np.array(cell.get_vertices())
    if is_simplex(cell):
        return np.column_stack([1 - points.sum(axis=1), points])
    return np.where(vertices == 1, points[:, None], 1 - points[:, None]).prod(axis=2)


def contains(cell: Any, points: np.ndarray, margin: float = -1e-10) -> np.ndarray:
    """Return which points lie in the reference cell, at least `margin` from its boundary."""
    upper = points.sum(axis=-1) if is_simplex(cell) else points.max(axis=-1)
    return (points.min(axis=-1) > margin) & (upper < 1 - margin)


def exponents(dimension: int, degree: int, family: str) -> list[tuple[int, ...]]:
    """Return the monomial exponents that span Q_degree or P_degree."""
    size = max if family == "Q" else sum
    return sorted((e for e in itertools.product(range(degree + 1), repeat=dimension) if size(e) <= degree), key=sum)


def degree_of(cell: Any, exponents: Iterable[tuple[int, ...]]) -> int:
    """Return the degree of a set of monomials, as the cell's quadrature rules count it."""
    return max(map(sum if is_simplex(cell) else max, exponents), default=0)


def tabulate(element: Any, points: np.ndarray, jet: Jet | None = None) -> np.ndarray:
    """Return a FInAT element's basis, or one jet of it, as ``[point, basis function]``."""
    component, derivative = jet or (0, (0,) * points.shape[1])
    expression = element.basis_evaluation(sum(derivative), point_set := PointSet(points))[derivative]
    (result,) = evaluate([expression])
    table = np.broadcast_to(result.broadcast(point_set.indices), (len(points), *expression.shape))
    table = table.reshape(len(points), element.space_dimension(), -1)[:, :, component]
    return np.ascontiguousarray(np.where(np.abs(table) < 1e-13, 0.0, table))


@cache
def node_points(element: Any) -> np.ndarray | None:
    """Return where the degrees of freedom sit, if they are the values at points."""
    if element.value_shape:
        return None
    try:
        points = np.array(element.dual_basis[1].points)
    except NotImplementedError:
        return None
    table = tabulate(element, points)
    order = table.argmax(axis=0)
    return points[order] if len(points) == len(order) and np.allclose(table[order], np.eye(len(order))) else None


@cache
def jet_table(element: Any, rule: Rule, jet: Jet) -> np.ndarray:
    """Return one jet of the basis at the rule's points."""
    return tabulate(element, rule.points, jet)


Exponents = tuple[tuple[int, ...], ...]


@cache
def linear_embedding(element: Any) -> np.ndarray | None:
    """Return the vertices' hat functions as ``[basis function, vertex]``, if the element holds them."""
    points = lattice(element.cell, 3 * element.degree + 1).points
    basis, hats = tabulate(element, points), vertex_weights(element.cell, points)
    weights = np.linalg.lstsq(basis, hats)[0]
    return np.where(np.abs(weights) < 1e-11, 0, weights) if np.allclose(basis @ weights, hats) else None
