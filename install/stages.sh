# The build behind install.sh, which sets $checkout and $prefix. Messages go to standard error.

PETSC_VERSION=3.26.0 # the one that Firedrake's petsc4py pin asks for
FIREDRAKE_VERSION=2026.10.0
EXTRAS=(lazy-loader tqdm matplotlib vtk pytest pytest-xdist hypothesis ruff mypy sphinx myst-parser gmsh meshio
    nbclient ipykernel)

# Each pair of versions has its own folder, so checkouts of different ages can share a prefix.
release=$prefix/firedrake-$FIREDRAKE_VERSION-petsc-$PETSC_VERSION
constraints=$checkout/install/constraints.txt

say() { printf 'install.sh: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }

# Print those of the given Python modules that cannot be found, without importing any.
missing_modules() {
    python3 -c 'import importlib.util as u, sys; print(*[m for m in sys.argv[1:] if not u.find_spec(m)])' "$@"
}

active_firedrake() {
    [[ $(command -v python3) != "$prefix"/firedrake-* ]] && command -v python3 >/dev/null &&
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

conda_program() { type -P "${MAMBA_EXE:-}" micromamba mamba "${CONDA_EXE:-}" conda | head -n 1 || true; }

# A finished build is kept, whichever tools have come or gone since.
default_route() {
    if [[ -f $release/done/extras ]]; then
        echo source
    elif [[ -f $release-conda/done/extras || -n $(conda_program) ]]; then
        echo conda
    else
        echo source
    fi
}

# A route's file sets $root and $STAGES. It defines activate, require_route, and for each stage
# its function stage_NAME, what describe says of it, and what recipe_of_route makes it from.
use_own_firedrake() {
    local route=${FIREDRAKE_LPS_ROUTE:-$(default_route)}
    [[ $route == conda || $route == source ]] || die "FIREDRAKE_LPS_ROUTE must be conda or source, not '$route'"
    source "$checkout/install/$route.sh"
    unset PETSC_ARCH PYTHONHOME
    activate
    local stage
    for stage in "${STAGES[@]}"; do
        is_done "$stage" || { build; return; }
    done
}

# A stage is redone when what it was built from changes.
recipe() {
    case $1 in
    extras) echo "${EXTRAS[*]} $(cksum <"$constraints")" ;;
    *) recipe_of_route "$1" ;;
    esac
}

is_done() { [[ -f $root/done/$1 && $(<"$root/done/$1") == "$(recipe "$1")" ]]; }

build() {
    [[ $root/ != "$checkout"/* ]] || die "FIREDRAKE_LPS_PREFIX must lie outside the checkout"
    [[ $root != *[[:space:]]* ]] || die "PETSc cannot work in a path with spaces: set FIREDRAKE_LPS_PREFIX"
    require_route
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
            die "stage '$stage' failed; see $log. Run the same command again to continue from this stage." \
                "FIREDRAKE_LPS_ROUTE=conda or =source tries the other route."
        fi
        recipe "$stage" >"$root/done/$stage"
        say "[$index/${#STAGES[@]}] done in $((SECONDS - began)) s"
    done
    exec {lock}>&-
}

pip_install() { python -m pip install --constraint "$constraints" "$@"; }

# Its source archive may hold C files that were made for a newer NumPy.
stage_firedrake() {
    CYTHON_FORCE_REGEN=1 CC=mpicc CXX=mpicxx CFLAGS="-O2 -g0" CXXFLAGS="-O2 -g0" \
        pip_install --no-cache-dir --no-build-isolation "firedrake==$FIREDRAKE_VERSION"
    python -c 'from firedrake import *; assert abs(assemble(1 * dx(UnitSquareMesh(2, 2))) - 1) < 1e-12'
}

stage_extras() { pip_install "${EXTRAS[@]}"; }
