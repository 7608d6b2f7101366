# The build behind install.sh, which sets $checkout and $prefix. Messages go to standard error.

PETSC_VERSION=3.26.0 # the one that Firedrake's petsc4py pin asks for
FIREDRAKE_VERSION=2026.10.0
SYSTEM_PACKAGES=(
    python3-dev python3-venv build-essential gfortran flex bison pkg-config libopenblas-dev
    libopenmpi-dev openmpi-bin libhdf5-openmpi-dev libhwloc-dev libmumps-ptscotch-dev libmetis-dev
    libptscotch-dev libscalapack-openmpi-dev libsuitesparse-dev zlib1g-dev
    libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 procps # for Gmsh and the tests
)
BUILD_TOOLS=(pip setuptools wheel hatchling build Cython numpy mpi4py pkgconfig pybind11 petsctools firedrake-rtree rtree)
EXTRAS=(lazy-loader tqdm matplotlib vtk pytest pytest-xdist hypothesis ruff mypy sphinx myst-parser gmsh meshio)
STAGES=(system venv petsc bindings firedrake slepc extras)

# Each pair of versions has its own folder, so checkouts of different ages can share a prefix.
root=$prefix/firedrake-$FIREDRAKE_VERSION-petsc-$PETSC_VERSION
constraints=$checkout/install/constraints.txt

say() { printf 'install.sh: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }

# Print those of the given Python modules that cannot be found, without importing any.
missing_modules() {
    python3 -c 'import importlib.util as u, sys; print(*[m for m in sys.argv[1:] if not u.find_spec(m)])' "$@"
}

active_firedrake() {
    [[ ${VIRTUAL_ENV:-} != "$root/venv" ]] && command -v python3 >/dev/null &&
        [[ -z $(missing_modules firedrake 2>/dev/null || echo unknown) ]]
}

# The user's own environment is never modified: the two pure Python dependencies that it may lack go to the prefix.
use_active_firedrake() {
    if [[ -n $(missing_modules lazy_loader tqdm) ]]; then
        export PYTHONPATH=${PYTHONPATH:+$PYTHONPATH:}$prefix/dependencies
        [[ -z $(missing_modules lazy_loader tqdm) ]] ||
            python3 -m pip install --quiet --no-deps --upgrade --constraint "$constraints" \
                --target "$prefix/dependencies" lazy-loader tqdm >&2 ||
            die "the active Firedrake lacks lazy-loader or tqdm. Run: pip install lazy-loader tqdm"
    fi
    if [[ $1 == pytest ]]; then
        local missing
        missing=$(missing_modules pytest xdist hypothesis matplotlib)
        [[ -z $missing ]] || die "the active Firedrake lacks $missing. Run: pip install '$checkout[test]'"
    fi
}

use_own_firedrake() {
    export PETSC_DIR=$root/petsc VIRTUAL_ENV=$root/venv PATH=$root/venv/bin:$PATH
    unset PETSC_ARCH PYTHONHOME
    local stage
    for stage in "${STAGES[@]}"; do
        is_done "$stage" || { build; return; }
    done
}

# A stage is redone when what it was built from changes.
recipe() {
    case $1 in
    system) echo "${SYSTEM_PACKAGES[*]}" ;;
    extras) echo "${EXTRAS[*]} $(cksum <"$constraints")" ;;
    *) echo built ;;
    esac
}

is_done() { [[ -f $root/done/$1 && $(<"$root/done/$1") == "$(recipe "$1")" ]]; }

build() {
    [[ $root/ != "$checkout"/* ]] || die "FIREDRAKE_LPS_PREFIX must lie outside the checkout"
    [[ $root != *[[:space:]]* ]] || die "PETSc cannot build in a path with spaces: set FIREDRAKE_LPS_PREFIX"
    require_system_packages_or_root
    mkdir -p "$root/done" 2>/dev/null && [[ -w $root ]] || die "cannot write to $prefix: set FIREDRAKE_LPS_PREFIX"
    local log=$root/install.log index=0 stage began status lock
    exec {lock}>"$root/lock"
    flock -n "$lock" || { say "waiting for another install.sh that is building in $prefix"; flock "$lock"; }
    for stage in "${STAGES[@]}"; do
        index=$((index + 1))
        is_done "$stage" && continue
        say "[$index/${#STAGES[@]}] $(describe "$stage"); log: $log"
        began=$SECONDS
        # Not `|| ...`: bash would ignore `set -e` inside the stage.
        set +e
        (set -ex; cd "$root"; unset PYTHONPATH; "stage_$stage") </dev/null >>"$log" 2>&1
        status=$?
        set -e
        if ((status != 0)); then
            tail -n 20 "$log" >&2
            die "stage '$stage' failed; see $log. Run the same command again to continue from this stage."
        fi
        recipe "$stage" >"$root/done/$stage"
        say "[$index/${#STAGES[@]}] done in $((SECONDS - began)) s"
    done
    exec {lock}>&-
}

describe() {
    case $1 in
    system) echo "system packages (1 minute)" ;;
    venv) echo "Python environment (1 minute)" ;;
    petsc) echo "PETSc $PETSC_VERSION (6 minutes on 2 cores)" ;;
    bindings) echo "petsc4py and parallel h5py (3 minutes)" ;;
    firedrake) echo "Firedrake $FIREDRAKE_VERSION (2 minutes)" ;;
    slepc) echo "SLEPc and slepc4py (1 minute)" ;;
    extras) echo "plotting, meshing and test tools (1 minute)" ;;
    esac
}

missing_system_packages() {
    local package
    for package in "${SYSTEM_PACKAGES[@]}"; do
        [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || printf '%s ' "$package"
    done
}

require_system_packages_or_root() {
    command -v dpkg-query >/dev/null ||
        die "no Firedrake is active, and building one needs Debian. Activate a Firedrake environment first."
    local missing
    missing=$(missing_system_packages)
    ((EUID == 0)) || [[ -z $missing ]] ||
        die "system packages are missing. Activate a Firedrake environment, or have root run:" \
            "apt-get update && apt-get install --no-install-recommends $missing"
}

pip_install() { python -m pip install --constraint "$constraints" "$@"; }

stage_system() {
    local missing
    read -ra missing <<<"$(missing_system_packages)"
    ((${#missing[@]} > 0)) || return 0
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

stage_venv() {
    /usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed")'
    /usr/bin/python3 -m venv --clear "$root/venv"
    hash -r
    pip_install --upgrade "${BUILD_TOOLS[@]}"
}

stage_petsc() {
    local libs=/usr/lib/$(gcc -print-multiarch) march=${FIREDRAKE_LPS_MARCH:-}
    if [[ -z $march ]] && /lib64/ld-linux-x86-64.so.2 --help 2>/dev/null | grep -q 'x86-64-v3 (supported'; then
        march=x86-64-v3
    fi
    local flags="-O2${march:+ -march=$march}" target=$PETSC_DIR
    unset PETSC_DIR
    rm -rf source && mkdir source && cd source
    python -m pip download --no-deps --no-build-isolation "petsc==$PETSC_VERSION"
    tar xf petsc-*.tar.gz --strip-components=1
    python configure --prefix="$target" --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 \
        --with-debugging=0 --with-shared-libraries=1 --with-fortran-bindings=0 --with-c2html=0 --with-x=0 \
        --with-strict-petscerrorcode --with-make-np="${FIREDRAKE_LPS_JOBS:-$(env -u OMP_NUM_THREADS nproc)}" \
        COPTFLAGS="$flags" CXXOPTFLAGS="$flags" FOPTFLAGS=-O2 \
        --with-blaslapack-lib=-lopenblas --with-zlib \
        --with-hdf5-include=/usr/include/hdf5/openmpi --with-hdf5-lib="-L$libs/hdf5/openmpi -lhdf5_hl -lhdf5" \
        --with-scalapack-lib=-lscalapack-openmpi \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch -lscotcherr" \
        --with-mumps-include=/usr/include \
        --with-mumps-lib="$(printf -- '-l%s_ptscotch ' dmumps smumps cmumps zmumps mumps_common pord)" \
        --with-metis-include=/usr/include --with-metis-lib=-lmetis \
        --with-suitesparse-include=/usr/include/suitesparse \
        --with-suitesparse-lib="-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig"
    make all
    make install
    cd .. && rm -rf source
}

# No wheel cache from here on: a cached wheel may be linked to another prefix's PETSc.
stage_bindings() {
    export CFLAGS="-O1 -g0" # halves petsc4py's compile time
    pip_install --no-cache-dir --no-build-isolation --no-deps "petsc4py==$PETSC_VERSION" &
    local petsc4py=$! status=0
    # The h5py wheel has no MPI.
    pip_install libsupermesh && CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
        pip_install --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py || status=$?
    wait "$petsc4py"
    return "$status"
}

stage_firedrake() {
    CC=mpicc CXX=mpicxx CFLAGS="-O2 -g0" CXXFLAGS="-O2 -g0" \
        pip_install --no-cache-dir --no-build-isolation "firedrake==$FIREDRAKE_VERSION"
    python -c 'from firedrake import *; assert abs(assemble(1 * dx(UnitSquareMesh(2, 2))) - 1) < 1e-12'
}

# SLEPc's releases go with PETSc's, and it lives in the same folder.
stage_slepc() {
    rm -rf source && mkdir source && cd source
    python -m pip download --no-deps --no-build-isolation "slepc==$PETSC_VERSION"
    tar xf slepc-*.tar.gz --strip-components=1
    SLEPC_DIR=$PWD python configure --prefix="$PETSC_DIR"
    make SLEPC_DIR="$PWD" all install
    cd .. && rm -rf source
    SLEPC_DIR=$PETSC_DIR CFLAGS="-O1 -g0" \
        pip_install --no-cache-dir --no-build-isolation --no-deps "slepc4py==$PETSC_VERSION"
}

stage_extras() { pip_install "${EXTRAS[@]}"; }
