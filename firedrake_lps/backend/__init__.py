"""Every use of PyOP2 and of Firedrake's undocumented names, so that a new Firedrake changes one folder."""

from firedrake_lps.backend.conditions import (
    all_but,
    boundary_indices,
    boundary_value,
    boundary_value_holder,
    boundary_value_restorer,
    whole_space,
)
from firedrake_lps.backend.elements import (
    enriched_parts,
    has_reals,
    has_reference_basis,
    is_real,
    scalar_element,
    scalar_ufl_element,
)
from firedrake_lps.backend.environment import FIREDRAKE_VERSION, SUPPORTED_FIREDRAKE, check_environment
from firedrake_lps.backend.forms import (
    constants_in,
    form_assembler,
    has_usual_quadrature,
    interpolator,
    is_plain_integral,
    to_reference_cell,
)
from firedrake_lps.backend.garbage import free_garbage, release_memory, return_free_memory
from firedrake_lps.backend.loops import (
    Loop,
    LoopArgument,
    accumulating,
    adding_to,
    compile_library,
    kernel_cache,
    per_item,
    petsc_matrix,
    reading,
    shared,
)
from firedrake_lps.backend.matrices import SparseMatrix, node_maps, sampling_matrix, wrap_matrix
from firedrake_lps.backend.meshes import (
    add_label,
    boundary_tags,
    coordinates_version,
    hierarchy_level,
    hierarchy_like,
    label_names,
    mesh_cache,
    mesh_of,
    netgen_names,
    owned_cell_closures,
    quiet_point_location,
    refinement,
)
from firedrake_lps.backend.output import vtk_arrays
from firedrake_lps.backend.solvers import PreconditionerContext, lent, set_nullspace, with_default_options
from firedrake_lps.backend.tape import as_checkpoint, taped
from firedrake_lps.backend.types import Expr, Mesh, Nullspace, Parameters, Space
from firedrake_lps.backend.vectors import (
    any_rank_marks,
    global_nodes,
    global_unknowns,
    largest_at_nodes,
    owned_values,
    share_data,
    share_reals,
    storage_of,
    update_halos_of_views,
    vector_layout,
    writing,
)
