# The route without root: PETSc, SLEPc, MPI and the compilers come from conda-forge.

root=$release-conda
BUILD_TOOLS=(setuptools wheel hatchling build pkgconfig pybind11 petsctools firedrake-rtree rtree)
STAGES=(environment bindings firedrake extras)

# Not conda's own activation, which takes a second, and whose CFLAGS would reach the kernels.
# environment.yml has the reasons for Open MPI's variables.
activate() {
    export PETSC_DIR=$root/env SLEPC_DIR=$root/env PATH=$root/env/bin:$PATH
    export OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran PYTHONNOUSERSITE=1
    export OMPI_MCA_reachable=${OMPI_MCA_reachable:-weighted}
    unset VIRTUAL_ENV
}

# A new environment holds nothing of the later stages either.
recipe_of_route() { grep -v '^ *#' "$checkout/environment.yml" | cksum; }

describe() {
    case $1 in
    environment) echo "PETSc $PETSC_VERSION, MPI and compilers from conda-forge (1 minute)" ;;
    bindings) echo "parallel h5py and libsupermesh (1 minute)" ;;
    firedrake) echo "Firedrake $FIREDRAKE_VERSION (2 minutes)" ;;
    extras) echo "plotting, meshing and test tools (1 minute)" ;;
    esac
}

require_route() {
    is_done environment || [[ -n $(conda_program) ]] ||
        die "the route through conda-forge needs micromamba, mamba or conda on the PATH"
}

stage_environment() {
    rm -rf "$root/env" "$root"/done/*
    "$(conda_program)" env create --yes --quiet --prefix "$root/env" --file "$checkout/environment.yml"
}

# conda-forge has no parallel h5py for this PETSc's HDF5.
stage_bindings() {
    hash -r
    pip_install "${BUILD_TOOLS[@]}"
    CFLAGS="-O1 -g0" CC=mpicc HDF5_MPI=ON HDF5_DIR=$PETSC_DIR \
        pip_install --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py &
    local h5py=$! status=0
    pip_install --no-cache-dir libsupermesh || status=$?
    wait "$h5py"
    return "$status"
}
