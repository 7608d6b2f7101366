# The route that builds PETSc and SLEPc from source, on Debian's packages.

root=$release
SYSTEM_PACKAGES=(
    python3-dev python3-venv build-essential gfortran flex bison pkg-config libopenblas-dev
    libopenmpi-dev openmpi-bin libhdf5-openmpi-dev libhwloc-dev libmumps-ptscotch-dev libmetis-dev
    libptscotch-dev libscalapack-openmpi-dev libsuitesparse-dev zlib1g-dev
    libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 procps # for Gmsh and the tests
)
BUILD_TOOLS=(pip setuptools wheel hatchling build Cython numpy mpi4py pkgconfig pybind11 petsctools firedrake-rtree rtree)
STAGES=(system venv petsc bindings firedrake slepc extras)

activate() { export PETSC_DIR=$root/petsc VIRTUAL_ENV=$root/venv PATH=$root/venv/bin:$PATH; }

recipe_of_route() { if [[ $1 == system ]]; then echo "${SYSTEM_PACKAGES[*]}"; else echo built; fi; }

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

require_route() {
    command -v dpkg-query >/dev/null ||
        die "no Firedrake is active, and building PETSc needs Debian." \
            "Install micromamba, or activate a Firedrake environment."
    local missing
    missing=$(missing_system_packages)
    ((EUID == 0)) || [[ -z $missing ]] ||
        die "system packages are missing. Install micromamba, activate a Firedrake environment, or have root run:" \
            "apt-get update && apt-get install --no-install-recommends $missing"
}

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
