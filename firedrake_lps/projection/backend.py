"""Every use of PyOP2 and of Firedrake's undocumented names, so that a new Firedrake changes one file."""

import ctypes
import gc
import importlib.metadata
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import Any

import finat
import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake import dmhooks, solving_utils
from firedrake.assemble import ExplicitMatrixAssembler, get_assembler
from firedrake.mg.utils import get_level
from firedrake.petsc import DEFAULT_KSP_PARAMETERS, DEFAULT_SNES_PARAMETERS, PETSc
from pyop2 import compilation, op2
from pyop2.datatypes import OpaqueType
from pytools.persistent_dict import CollisionWarning
from tsfc.ufl_utils import extract_firedrake_constants, preprocess_expression

from firedrake_lps.errors import InputError
from firedrake_lps.parallel import Comm

SUPPORTED_FIREDRAKE = "2026.10"

Mesh = Any
Space = Any
LoopArgument = Any


def check_environment(version: str, scalar_type: type) -> None:
    """Refuse a Firedrake or PETSc that the kernels were not written for."""
    if version.split(".")[:2] != SUPPORTED_FIREDRAKE.split("."):
        raise InputError(
            f"firedrake_lps needs Firedrake {SUPPORTED_FIREDRAKE}, but this is {version}. "
            "Deactivate it and run install.sh, which builds the right one."
        )
    if np.dtype(scalar_type) != np.float64:
        raise InputError(f"firedrake_lps needs a PETSc with real double precision, not {np.dtype(scalar_type)}")


FIREDRAKE_VERSION = importlib.metadata.version("firedrake")
check_environment(FIREDRAKE_VERSION, PETSc.ScalarType)


# Meshes


def hierarchy_level(mesh: Mesh) -> tuple[Any, Any]:
    """Return the mesh's hierarchy and its level in it, or two Nones."""
    return get_level(mesh)


def refinement(mesh: Mesh) -> tuple[Mesh, np.ndarray, np.ndarray] | None:
    """Return the parent mesh, each owned parent cell's children, and each DMPlex point's parent point."""
    hierarchy, level = get_level(mesh)
    if hierarchy is None or level == 0:
        return None
    step = Fraction(1, hierarchy.refinements_per_level)
    points = hierarchy.fine_to_coarse_points.get(level)
    if points is None:
        raise InputError(
            "this hierarchy does not record how it was refined. Build it with MeshHierarchy or lps.refine, "
            "or pass fine_to_coarse_points to HierarchyBase."
        )
    parent = hierarchy._meshes[int(level / step) - 1]
    return parent, hierarchy.coarse_to_fine_cells[level - step], points


def owned_cell_closures(mesh: Mesh) -> np.ndarray:
    """Return each owned cell's DMPlex points: vertices first, in the reference cell's order."""
    return mesh.topology.cell_closure[: mesh.cell_set.size]


def boundary_tags(mesh: Mesh) -> list[int]:
    """Return the facet tags that any rank has."""
    plex = mesh.topology_dm
    own = plex.getLabelIdIS("Face Sets").indices.tolist() if plex.hasLabel("Face Sets") else []
    return sorted({tag for tags in mesh.comm.allgather(own) for tag in tags})


def mesh_cache(mesh: Mesh) -> dict[Any, Any]:
    """Return a dictionary that lives as long as the mesh."""
    return mesh.__dict__.setdefault("_firedrake_lps_cache", {})


def mesh_of(space: Space) -> Mesh:
    """Return the one mesh under a plain or mixed space."""
    return space.mesh().unique()


def coordinates_version(mesh: Mesh) -> int:
    """Return a counter that grows whenever the coordinates are written."""
    return mesh.coordinates.dat.dat_version


def quiet_point_location() -> AbstractContextManager[Any]:
    """Hide a harmless warning: Firedrake's point locators for different cells share a cache key, and are rebuilt."""
    return warnings.catch_warnings(action="ignore", category=CollisionWarning)


# Elements and expressions


_SCALAR_ELEMENTS: dict[Any, Any] = {}


def scalar_ufl_element(space: Space) -> Any:
    """Return the UFL element of one component of a plain space."""
    element = space.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element


def scalar_element(space: Space) -> Any:
    """Return the FInAT element of one component of `space`: for equal elements, the same object.

    FInAT elements compare by identity, and Firedrake's cache of them is weak. So without this, the
    garbage collector would decide which are equal, and differently on each rank.
    """
    description = scalar_ufl_element(space)
    if description not in _SCALAR_ELEMENTS:
        element = space.finat_element
        _SCALAR_ELEMENTS[description] = getattr(element, "base_element", element)
    return _SCALAR_ELEMENTS[description]


def enriched_parts(element: Any) -> tuple[Any, ...]:
    """Return the elements that an enriched UFL element is the sum of; none for any other."""
    return getattr(element, "_elements", ())


def has_reference_basis(element: Any) -> bool:
    """Return whether one table serves a FInAT element on every cell: not so for Argyris or Quadrature."""
    return not isinstance(element, finat.physically_mapped.NeedsCoordinateMappingElement | finat.QuadratureElement)


def to_reference_cell(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Rewrite an expression in reference values and reference derivatives."""
    return preprocess_expression(expression)


def storage_of(function: Any) -> list[tuple[int, tuple[int, ...]]]:
    """Return, for each part of a Function, an identity of the data that it views, and which component of them."""
    return [(id(dat._parent), dat.index) if isinstance(dat, op2.DatView) else (id(dat), ()) for dat in function.dat]


def share_data(a: Any, b: Any) -> bool:
    """Return whether writing to one Function can change another, as with ``u`` and ``u.sub(0)``."""
    return bool({data for data, _ in storage_of(a)} & {data for data, _ in storage_of(b)})


def update_halos_of_views(functions: Iterable[Any]) -> None:
    """Update the halo of what ``u.sub(i)`` and the like view, which PyOP2 cannot do through the view."""
    for dat in (dat for function in functions for dat in function.dat if isinstance(dat, op2.DatView)):
        dat._parent.global_to_local_begin(op2.READ)
        dat._parent.global_to_local_end(op2.READ)


def constants_in(expression: Any) -> list[fd.Constant]:
    """Return the Constants of a form or expression, oldest first."""
    return list(extract_firedrake_constants(expression))


def boundary_value(bc: fd.DirichletBC) -> Any:
    """Return the present value as the user wrote it, before Firedrake interpolated or projected it."""
    update: Any = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source


def boundary_value_holder(bc: fd.DirichletBC) -> Any:
    """Return an object that is replaced whenever the condition gets another value."""
    return bc._function_arg


def boundary_indices(bc: fd.DirichletBC) -> tuple[int, ...]:
    """Return the chain of ``sub`` indices from the whole space to the constrained one."""
    return bc._indices


# Parallel loops


class LoopSet:
    """A set of owned items, such as patches, that compiled loops run over."""

    def __init__(self, size: int, comm: Comm) -> None:
        # No core items: any of them may touch the halo.
        self._set = op2.Set((0, size, size), name="patches", comm=comm)
        self._comm = comm

    def map(self, space: Space, nodes: np.ndarray) -> op2.Map:
        """Map each item to a row of the space's nodes."""
        return op2.Map(self._set, space.node_set, nodes.shape[1], nodes.astype(PETSc.IntType))

    def per_item(self, values: np.ndarray, *, write: bool = False) -> LoopArgument:
        """Pass each item its own row of a contiguous array, without a copy."""
        width = int(np.prod(values.shape[1:]))
        dat = op2.Dat(self._set**width, values.reshape(len(values), width), dtype=values.dtype)
        return dat(op2.WRITE if write else op2.READ)

    def shared(self, values: np.ndarray) -> LoopArgument:
        """Pass every item the same array, without a copy."""
        return op2.Global(len(values), values, dtype=values.dtype, comm=self._comm)(op2.READ)

    def loop(self, source: str, name: str, arguments: Sequence[LoopArgument]) -> Callable[[], None]:
        """Return the loop that calls the C function `name` on every item."""
        # loopy's cache key leaves the C source out, so the name has to tell kernels apart.
        # No padding: loopy would drop the leading zeros of a suffix that is all digits.
        unique = f"{name}_{zlib.crc32(source.encode()):x}"
        return op2.ParLoop(op2.Kernel(source.replace(name, unique), unique), self._set, *arguments)


def reading(function: fd.Function, field: int, nodes: op2.Map) -> LoopArgument:
    """Pass a kernel the values of one field at `nodes`."""
    return function.dat[field](op2.READ, nodes)


def adding_to(cofunction: fd.Cofunction, field: int, nodes: op2.Map) -> LoopArgument:
    """Let a kernel add to one field at `nodes`."""
    return cofunction.dat[field](op2.INC, nodes)


def petsc_matrix(matrix: PETSc.Mat) -> LoopArgument:
    """Pass a kernel the matrix itself. PyOP2's own insertion keeps the block on the stack, too small in 3D."""
    return op2.PassthroughArg(OpaqueType("Mat"), matrix.handle)


def one_halo_exchange(cofunction: fd.Cofunction) -> AbstractContextManager[None]:
    """Sum the ghost contributions of several loops in one exchange."""
    return cofunction.dat.frozen_halo(op2.INC)


def compile_library(source: str, comm: Comm) -> ctypes.CDLL:
    """Compile and load C code that uses PETSc, through PyOP2's cache."""
    libraries = petsctools.get_petsc_dirs(prefix="-L", subdir="lib")
    run_paths = petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib")
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    return compilation.load(source, "c", cppargs=includes, ldargs=(*libraries, *run_paths, "-lpetsc"), comm=comm)


# Assembly and matrices


def has_usual_quadrature(parameters: dict[str, Any] | None) -> bool:
    """Return whether Firedrake would use its default rule for a given degree."""
    rule = {**fd.parameters["form_compiler"], **(parameters or {})}.get("quadrature_rule")
    return rule is None or (isinstance(rule, str) and rule in ("default", "auto"))


def is_plain_integral(integral: ufl.Integral) -> bool:
    """Return whether an integral involves one mesh that is not extruded, and all of it."""
    mesh = integral.ufl_domain()
    is_whole = integral.subdomain_data() is None and not integral.extra_domain_integral_type_map()
    return is_whole and not mesh.extruded and mesh.topological_dimension > 0


def form_assembler(form: ufl.Form, parameters: dict[str, Any] | None) -> Callable[..., Any]:
    """Return Firedrake's reusable assembler. It adds to the tensor that it is given."""
    if len(form.arguments()) == 2:
        return ExplicitMatrixAssembler(form, form_compiler_parameters=parameters, needs_zeroing=False).assemble
    return get_assembler(form, form_compiler_parameters=parameters, needs_zeroing=False).assemble


def interpolator(expression: ufl.core.expr.Expr, target: fd.Function) -> Callable[[], Any]:
    """Return a function that interpolates `expression` into `target`, with no symbolic work when called."""
    operator = fd.get_interpolator(fd.interpolate(expression, target.function_space()))
    return operator._get_callable(tensor=target)


class SparseMatrix:
    """A preallocated PETSc matrix with one block for each pair of fields."""

    def __init__(
        self,
        spaces: Sequence[Space],
        stencils: Iterable[tuple[int, int, op2.Map, op2.Map]],
        mat_type: str,
        form: ufl.Form | None = None,
    ) -> None:
        maps: dict[tuple[int, int], list[Any]] = {}
        if form is not None:
            maps.update(ExplicitMatrixAssembler(form, mat_type=mat_type)._make_maps_and_regions())
        for i, j, rows, columns in stencils:
            maps.setdefault((i, j), []).append((rows, columns, None))
        nest, blocked = mat_type == "nest", mat_type == "baij"
        sparsity = op2.Sparsity(tuple(space.dof_dset for space in spaces), maps, nest=nest, block_sparse=blocked)
        self._matrix = op2.Mat(sparsity, dtype=PETSc.ScalarType, mat_type=mat_type)
        self.petsc = self._matrix.handle

    def block(self, i: int, j: int) -> PETSc.Mat:
        """Return a block that takes the local node numbers of fields `i` and `j`."""
        return self._matrix[i, j].handle

    def finish(self) -> None:
        """Send off-rank entries to their owners."""
        self._matrix.assemble()

    def as_firedrake(self, form: Any, bcs: Sequence[fd.DirichletBC] = ()) -> fd.matrix.Matrix:
        """Wrap the matrix; Firedrake lifts boundary values with `form`."""
        return fd.matrix.Matrix(form, self._matrix, bcs=bcs)


def wrap_matrix(arguments: Sequence[ufl.Argument], matrix: PETSc.Mat, bcs: Sequence[Any] = ()) -> fd.MatrixBase:
    """Present a matrix to Firedrake, whose own wrappers refuse foreign matrix-free ones."""
    wrapper = fd.MatrixBase(tuple(arguments), bcs=bcs)
    wrapper.petscmat, wrapper.mat_type = matrix, "matfree"
    return wrapper


def release_memory(comm: Comm) -> None:
    """Free unreachable PETSc objects. In parallel they wait for this collective call."""
    for _ in range(3):  # a freed solver lets go of Python contexts, which hold matrices in turn
        gc.collect()
        PETSc.garbage_cleanup(comm)


def largest_at_nodes(space: Space, values: np.ndarray) -> np.ndarray:
    """Return each owned node's largest entry of ``values[cell, basis function, component]``, over all ranks."""
    dat = op2.Dat(space.node_set**space.block_size)
    dat.global_to_local_begin(op2.MAX)
    dat.global_to_local_end(op2.MAX)
    local = dat._data.reshape(-1, space.block_size)
    local[:] = -np.inf
    np.maximum.at(local, space.cell_node_list[: len(values)], values)
    dat.local_to_global_begin(op2.MAX)
    dat.local_to_global_end(op2.MAX)
    return local[: space.node_set.size]


def vector_layout(space: Space) -> PETSc.Vec:
    """Return a new zero vector with the space's parallel layout."""
    vector = space.dof_dset.layout_vec.duplicate()
    vector.zeroEntries()
    return vector


def writing(vector: PETSc.Vec) -> AbstractContextManager[np.ndarray]:
    """Lend a vector's owned entries for writing. Collective.

    PETSc learns of a write only when the array is given back. Left to the garbage collector, that
    happens at different times: one rank then takes a norm from its cache while another waits to sum it.
    """
    return vector.getBuffer()


def global_unknowns(space: Space, field: int) -> np.ndarray:
    """Return the position in the space's global vectors of each local ``[node, component]`` of a field."""
    dataset = space.dof_dset
    local = dataset.local_ises[field].indices
    return dataset.lgmap.indices[local].reshape(-1, space[field].block_size)


# Solvers


def with_default_options(parameters: dict[str, Any], arguments: Sequence[ufl.Argument]) -> dict[str, Any]:
    """Complete flat solver parameters as Firedrake's variational solvers do."""
    return solving_utils.set_defaults(
        parameters, arguments, ksp_defaults=dict(DEFAULT_KSP_PARAMETERS), snes_defaults=dict(DEFAULT_SNES_PARAMETERS)
    )


def set_nullspace(basis: Any, space: Space, matrix: PETSc.Mat, **kind: bool) -> None:
    """Attach a Firedrake null space basis to a matrix, and to the index sets of a field split."""
    basis._apply(wrap_matrix((fd.TestFunction(space), fd.TrialFunction(space)), matrix), **kind)
    basis._apply(space._ises, **kind)


class PreconditionerContext:
    """What field splits and Firedrake's Python preconditioners look up on the DM."""

    def __init__(self, jacobian: ufl.Form, u: fd.Function, bcs: Sequence[Any], **options: Any) -> None:
        problem = fd.NonlinearVariationalProblem(fd.action(jacobian, u), u, bcs=bcs, J=jacobian)
        self._context = solving_utils._SNESContext(problem, **options)
        self.dm = u.function_space().dm

    def active(self) -> AbstractContextManager[None]:
        """Put the context on the DM for the length of a solve."""
        return dmhooks.add_hooks(self.dm, self, appctx=self._context)
