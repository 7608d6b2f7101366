"""Every use of PyOP2 and of Firedrake's undocumented names, so that a new Firedrake changes one folder."""

from firedrake_lps.backend.compilation import (
    Library,
    Toolchain,
    avoid_faulty_vectorizer,
    kernel_cache,
    separate_processors,
)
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
from firedrake_lps.backend.facets import facet_table, facets_between_regions, name_facets, tagged_points
from firedrake_lps.backend.forms import (
    constants_in,
    degree_of_size,
    form_assembler,
    has_usual_quadrature,
    interpolator,
    is_plain_integral,
    magnitude,
    operator_name,
)
from firedrake_lps.backend.garbage import free_garbage, release_memory, return_free_memory
from firedrake_lps.backend.loops import (
    Loop,
    LoopArgument,
    accumulating,
    adding_to,
    aligned_zeros,
    entry_of,
    per_item,
    petsc_matrix,
    reading,
    shared,
)
from firedrake_lps.backend.matrices import SparseMatrix, node_maps, sampling_matrix, wrap_matrix
from firedrake_lps.backend.meshes import (
    add_label,
    are_in_regions,
    boundary_tags,
    coordinates_version,
    hierarchy_level,
    hierarchy_like,
    label_names,
    local_coordinates,
    local_coordinates_version,
    mesh_cache,
    mesh_of,
    netgen_names,
    owned_cell_closures,
    quiet_point_location,
    refinement,
    region_tags,
)
from firedrake_lps.backend.output import vtk_arrays, write_vtu
from firedrake_lps.backend.plexes import CellList, plex_from_cells
from firedrake_lps.backend.sets import (
    assign_at_nodes_of,
    cell_count,
    cell_stencil,
    local_node_count,
    node_numbering_key,
    owned_cell_count,
    owned_node_count,
)
from firedrake_lps.backend.solvers import PreconditionerContext, lent, set_nullspace, used_options, with_default_options
from firedrake_lps.backend.stored import DataOnlyCheckpointFile, element_from_text
from firedrake_lps.backend.tape import (
    add_variable_as_dependency,
    as_checkpoint,
    notes_on,
    own_tape,
    sum_broadcast_over_ranks,
    tape_cache,
    tape_listener,
    taped,
    whole_function,
)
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
    sum_at_nodes,
    update_halos_of_views,
    vector_layout,
    view_of_parts,
    writing,
)

separate_processors()
avoid_faulty_vectorizer()
