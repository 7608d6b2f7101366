"""The LPS matrix by dense NumPy algebra, sharing no code or idea of numbering with the package.

A mesh is a smooth image of a uniform one. In the uniform mesh's coordinates X, cells are told
apart by position and every basis is made of plain monomials.
"""

import itertools
from functools import cache

import firedrake as fd
import numpy as np
from problems import coarse_mesh

from firedrake_lps import backend


def uniform_hierarchy(shape, comm):
    return fd.MeshHierarchy(coarse_mesh(shape, 1 if shape == "tetrahedron" else 2, comm), 1)


def mapped_mesh(shape, comm, amplitude, geometry_degree):
    """Return the uniform mesh, and its image with the same patches."""
    hierarchy, meshes = uniform_hierarchy(shape, comm), []
    for level in hierarchy.meshes:
        coordinates = fd.Function(fd.VectorFunctionSpace(level, "CG", geometry_degree))
        coordinates.dat.data[:] = distorted(node_positions(level, geometry_degree), amplitude)
        meshes.append(fd.Mesh(coordinates))
    return hierarchy[-1], backend.hierarchy_like(hierarchy, meshes, nested=False)[-1]


def distorted(X, amplitude):
    """Without an amplitude, the map is affine."""
    others = np.roll(X, 1, axis=-1)
    return X + others / 4 + amplitude * np.sin(5 * others + 3 * X + np.arange(X.shape[-1]))


def node_positions(mesh, degree):
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree)).interpolate(mesh.coordinates).dat.data_ro.copy()


def cell_vertices(mesh):
    return mesh.coordinates.dat.data_ro[mesh.coordinates.function_space().cell_node_list]


def monomials(X, degree, family, by=None):
    """Return [point, monomial], or its derivative along the axis `by`."""
    size = max if family == "Q" else sum
    powers = np.array([e for e in itertools.product(range(degree + 1), repeat=X.shape[1]) if size(e) <= degree])
    if by is None:
        return np.prod(X[:, None] ** powers, axis=2)
    return powers[:, by] * np.prod(X[:, None] ** np.maximum(powers - np.eye(X.shape[1], dtype=int)[by], 0), axis=2)


def gauss_rule(vertices, count):
    dimension = vertices.shape[1]
    s, w = np.polynomial.legendre.leggauss(count)
    s = np.array(list(itertools.product((s + 1) / 2, repeat=dimension)))
    w = np.prod(list(itertools.product(w / 2, repeat=dimension)), axis=1)
    if len(vertices) > dimension + 1:
        return vertices.min(axis=0) + s * np.ptp(vertices, axis=0), w * np.ptp(vertices, axis=0).prod()
    for axis in range(1, dimension):  # Duffy's map of the cube onto the simplex
        left = 1 - s[:, :axis].sum(axis=1)
        s[:, axis], w = s[:, axis] * left, w * left
    edges = vertices[1:] - vertices[0]
    return vertices[0] + s @ edges, w * abs(np.linalg.det(edges))


def contains(vertices, point):
    if len(vertices) > len(point) + 1:
        return np.all((vertices.min(axis=0) < point) & (point < vertices.max(axis=0)))
    weights = np.linalg.solve((vertices[1:] - vertices[0]).T, point - vertices[0])
    return weights.min() > 0 and weights.sum() < 1


def lagrange_basis(nodes, X, degree, family):
    """Return the values [point, node] and the gradients [point, node, axis]."""
    centre = nodes.mean(axis=0)
    inverse = np.linalg.inv(monomials(nodes - centre, degree, family))
    tables = [monomials(X - centre, degree, family, by) @ inverse for by in (None, *range(X.shape[1]))]
    return tables[0], np.stack(tables[1:], axis=-1)


@cache
def lps_matrix(shape, degree, projection_degree, family, patches, amplitude, points_per_axis, geometry_degree=1):
    """Return the nodes' X, and the matrix of sum h_M (kappa (grad u, x u), kappa (grad v, x v))."""
    parent, mesh = uniform_hierarchy(shape, fd.COMM_SELF).meshes
    nodes, cell_nodes = node_positions(mesh, degree), fd.FunctionSpace(mesh, "CG", degree).cell_node_list
    geometry_nodes = node_positions(mesh, geometry_degree)[fd.FunctionSpace(mesh, "CG", geometry_degree).cell_node_list]
    is_simplex = mesh.ufl_cell().is_simplex
    kind, matrix = "P" if is_simplex else "Q", np.zeros((len(nodes), len(nodes)))
    for patch in cell_vertices(parent if patches == "parent" else mesh):
        operands, polynomials = [], []
        for vertices, own, mapped in zip(cell_vertices(mesh), cell_nodes, geometry_nodes, strict=True):
            if not contains(patch, vertices.mean(axis=0)):
                continue
            X, weights = gauss_rule(vertices, points_per_axis + is_simplex)
            hats, hat_gradients = lagrange_basis(mapped, X, geometry_degree, kind)
            x = hats @ distorted(mapped, amplitude)
            jacobian = np.einsum("vi,qvj->qij", distorted(mapped, amplitude), hat_gradients)
            values, gradients = lagrange_basis(nodes[own], X, degree, kind)
            operand = np.zeros((len(X), len(nodes), X.shape[1] + 1))
            operand[:, own] = np.dstack([gradients @ np.linalg.inv(jacobian), x[:, :1] * values])
            root = np.sqrt(weights * np.abs(np.linalg.det(jacobian)))
            operands.append(root[:, None, None] * operand)
            polynomials.append(root[:, None] * monomials(X - patch.mean(axis=0), projection_degree, family))
        operand, basis = np.concatenate(operands), np.linalg.qr(np.concatenate(polynomials))[0]
        corners = distorted(patch, amplitude)
        diameter = np.linalg.norm(corners[:, None] - corners, axis=2).max()
        for component in np.moveaxis(operand, 2, 0):
            fluctuation = component - basis @ (basis.T @ component)
            matrix += diameter * fluctuation.T @ fluctuation
    return nodes, matrix
