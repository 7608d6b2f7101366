"""Point sets and basis tables on the reference cell."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import FIAT
import numpy as np
from finat.point_set import PointSet
from gem.interpreter import evaluate
from numpy.polynomial import legendre

Derivative = tuple[int, ...]  # how often each reference coordinate is differentiated
Jet = tuple[int, Derivative]  # a value component and a derivative of it
Factors = tuple[np.ndarray, ...]  # tables whose Kronecker product is one of ``[point, function]``
MapKey = tuple[tuple[float, ...], ...]  # the rows of an affine map
_NEGLIGIBLE = 1e-13  # an entry of a table


@dataclass(frozen=True, eq=False)
class Rule:
    """Points with weights. On a tensor-product cell they are the product of `axes`, last index fastest."""

    points: np.ndarray
    weights: np.ndarray
    axes: tuple[np.ndarray, ...] = ()


def as_key(affine: np.ndarray) -> MapKey:
    """Return a map in a form that a cache takes."""
    return tuple(map(tuple, affine.tolist()))


def is_simplex(cell: Any) -> bool:
    """Return whether a FIAT cell is an interval, a triangle or a tetrahedron."""
    return len(cell.get_vertices()) == cell.get_spatial_dimension() + 1


def kronecker(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the Kronecker product."""
    return reduce(np.kron, factors)


def _product_rule(axes: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> Rule:
    return Rule(np.array(list(itertools.product(*axes))), kronecker(weights), tuple(axes))


@cache
def quadrature(cell: Any, degree: int) -> Rule:
    """Return the rule that Firedrake uses for `degree`; `cell` may be a split one."""
    if cell.is_macrocell() or is_simplex(cell):
        rule = FIAT.create_quadrature(cell, degree)
        return Rule(np.array(rule.get_points()), np.array(rule.get_weights()))
    line, dimension = quadrature(FIAT.ufc_simplex(1), degree), cell.get_spatial_dimension()
    return _product_rule([line.points.ravel()] * dimension, [line.weights] * dimension)


@cache
def facet_quadrature(cell: Any, degree: int) -> Rule:
    """Return Firedrake's rule for `degree` on the cell's first facet, with the weights of the reference facet."""
    dimension = cell.get_spatial_dimension()
    if dimension == 1:
        return Rule(np.zeros((1, 1)), np.ones(1))
    if is_simplex(cell):
        rule = quadrature(FIAT.ufc_simplex(dimension - 1), degree)
        return Rule(cell.get_vertices()[1] + rule.points @ facet_tangents(cell).T, rule.weights)
    line = quadrature(FIAT.ufc_simplex(1), degree)
    return _product_rule([np.zeros(1), *[line.points.ravel()] * (dimension - 1)], [line.weights] * (dimension - 1))


def facet_tangents(cell: Any) -> np.ndarray:
    """Return the Jacobian of the map from the reference facet to the cell's first one."""
    dimension = cell.get_spatial_dimension()
    corners = np.array(cell.get_vertices())[list(cell.get_topology()[dimension - 1][0])]
    return (corners[1:dimension] - corners[0]).T


@cache
def lattice(cell: Any, order: int, *, inside: bool = False) -> Rule:
    """Return `order` + 1 equally spaced points along each edge, vertices included; or only those `inside` the cell."""
    if is_simplex(cell):
        points = np.array(FIAT.reference_element.make_lattice(cell.get_vertices(), order, int(inside)))
        return Rule(points, np.ones(len(points)))
    dimension, line = cell.get_spatial_dimension(), np.linspace(0, 1, order + 1)
    line = line[1:-1] if inside else line
    return _product_rule([line] * dimension, [np.ones(len(line))] * dimension)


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


def facet_planes(cell: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return each facet's outward normal and offset: ``normal @ x - offset`` is how far x lies beyond it."""
    vertices, normals, offsets = np.array(cell.get_vertices()), [], []
    for _, own in sorted(cell.get_topology()[cell.get_spatial_dimension() - 1].items()):
        corners = vertices[list(own)]
        normal = np.linalg.svd(corners - corners[0])[2][-1]
        normals.append(normal * np.sign(normal @ (corners[0] - vertices.mean(axis=0))))
        offsets.append(normals[-1] @ corners[0])
    return np.array(normals), np.array(offsets)


def exponents(dimension: int, degree: int, family: str) -> list[tuple[int, ...]]:
    """Return the monomial exponents that span Q_degree or P_degree."""
    size = max if family == "Q" else sum
    return sorted((e for e in itertools.product(range(degree + 1), repeat=dimension) if size(e) <= degree), key=sum)


def degree_of(cell: Any, exponents: Iterable[tuple[int, ...]]) -> int:
    """Return the degree of a set of monomials, as the cell's quadrature rules count it."""
    return max(map(sum if is_simplex(cell) else max, exponents), default=0)


def tabulate(element: Any, points: np.ndarray, jet: Jet | None = None) -> np.ndarray:
    """Return a FInAT element's basis, or one jet of it, as ``[point, basis function]``."""
    jet = jet or (0, (0,) * points.shape[1])
    if (line := _line_nodes(element)) is None:
        return _evaluate_basis(element, points, jet)
    return _products([lagrange_table(line, along, order) for along, order in zip(points.T, jet[1], strict=True)])


def _evaluate_basis(element: Any, points: np.ndarray, jet: Jet) -> np.ndarray:
    component, derivative = jet
    if not len(points):
        return np.zeros((0, element.space_dimension()))
    expression = element.basis_evaluation(sum(derivative), point_set := PointSet(points))[derivative]
    (result,) = evaluate([expression])
    table = np.broadcast_to(result.broadcast(point_set.indices), (len(points), *expression.shape))
    return _cleaned(table.reshape(len(points), element.space_dimension(), -1)[:, :, component])


def _cleaned(table: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.where(np.abs(table) < _NEGLIGIBLE, 0.0, table))


def _products(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Return the table of all products of one function from each table, last index fastest."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1]), tables)


def lagrange_table(nodes: np.ndarray, points: np.ndarray, order: int = 0) -> np.ndarray:
    """Return a derivative of the Lagrange polynomials of some nodes on a line, as ``[point, node]``."""
    coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return _cleaned(legendre.legval(2 * points - 1, legendre.legder(coefficients, order, scl=2)).T)


def legendre_table(points: np.ndarray, degree: int) -> np.ndarray:
    """Return the orthonormal polynomials of the unit interval, as ``[point, degree]``."""
    return legendre.legvander(2 * points - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


def orthonormal_polynomials(cell: Any, degree: int, points: np.ndarray) -> np.ndarray:
    """Return an orthogonal basis of P_degree on a simplex, and else of Q_degree, with mean squares of one."""
    if not is_simplex(cell):
        return _products([legendre_table(along, degree) for along in points.T])
    expansions, sizes = _simplex_polynomials(cell, degree)
    return expansions.tabulate(degree, points).T / sizes


@cache
def _simplex_polynomials(cell: Any, degree: int) -> tuple[Any, np.ndarray]:
    """Return FIAT's orthogonal ones, and their root mean squares."""
    expansions, rule = FIAT.expansions.ExpansionSet(cell), quadrature(cell, 2 * degree)
    return expansions, np.sqrt(expansions.tabulate(degree, rule.points) ** 2 @ rule.weights / rule.weights.sum())


def gradient_table(element: Any, points: np.ndarray) -> np.ndarray:
    """Return the derivatives of a scalar basis, as ``[point, basis function, reference axis]``."""
    directions = np.eye(points.shape[1], dtype=int).tolist()
    return np.stack([tabulate(element, points, (0, tuple(direction))) for direction in directions], axis=-1)


@cache
def node_points(element: Any) -> np.ndarray | None:
    """Return where the degrees of freedom sit, if they are the values at points."""
    if element.value_shape:
        return None
    try:
        points = np.array(element.dual_basis[1].points)
    except NotImplementedError:
        return None
    table = _evaluate_basis(element, points, (0, (0,) * points.shape[1]))
    order = table.argmax(axis=0)
    return points[order] if len(points) == len(order) and np.allclose(table[order], np.eye(len(order))) else None


@cache
def _line_nodes(element: Any) -> np.ndarray | None:
    """Return the nodes along one axis, if the element is a product of equal Lagrange elements."""
    points = None if is_simplex(element.cell) else node_points(element)
    if points is None:
        return None
    count, dimension = points.shape
    line = points[: round(count ** (1 / dimension)), -1]
    if len(line) ** dimension != count or element.complex.is_macrocell() or element.degree != len(line) - 1:
        return None
    return line if np.allclose(points, list(itertools.product(line, repeat=dimension))) else None


@cache
def nodal_quadrature(element: Any, *, on_facet: bool = False) -> Rule | None:
    """Return the rule of an element's own nodes, if they are a product of Gauss-Lobatto points.

    For the first facet, the nodes elsewhere have no weight.
    """
    if (line := _line_nodes(element)) is None:
        return None
    gauss, dimension = quadrature(FIAT.ufc_simplex(1), 2 * len(line)), element.cell.get_spatial_dimension()
    weights, degree = gauss.weights @ lagrange_table(line, gauss.points.ravel()), 2 * len(line) - 3
    if line.min() > 0 or not np.allclose(weights @ legendre_table(line, degree)[:, 1:], 0):
        return None
    return _product_rule([line] * dimension, [1.0 * (line == 0) if on_facet else weights, *[weights] * (dimension - 1)])


@cache
def jet_factors(element: Any, rule: Rule, jet: Jet) -> Factors:
    """Return `jet_table` as one table for each axis where possible, and else as it is."""
    line = _line_nodes(element) if rule.axes else None
    if line is None:
        return (jet_table(element, rule, jet),)
    return tuple(lagrange_table(line, points, order) for points, order in zip(rule.axes, jet[1], strict=True))


@cache
def vanishes(element: Any, rule: Rule, jet: Jet) -> bool:
    """Return whether a jet of every basis function is zero at the rule's points."""
    return not all(table.any() for table in jet_factors(element, rule, jet))


@cache
def varies(element: Any, rule: Rule, jet: Jet) -> bool:
    """Return whether a jet of any basis function differs between the rule's points."""
    return any(np.abs(table - table[0]).max() > 10 * _NEGLIGIBLE for table in jet_factors(element, rule, jet))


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
    nodes = node_points(element)
    weights = np.linalg.lstsq(basis, hats)[0] if nodes is None else vertex_weights(element.cell, nodes)
    return np.where(np.abs(weights) < 1e-11, 0, weights) if np.allclose(basis @ weights, hats) else None
