#!/usr/bin/env bash
# Install what firedrake_lps needs, then run a command with this checkout's code.
#
#     ./install.sh [COMMAND ...]
#
# FIREDRAKE_LPS_ROUTE    conda or source (default: conda, if micromamba, mamba or conda is there)
# FIREDRAKE_LPS_PREFIX   where to build (default: ~/.local/share/firedrake-lps)
# FIREDRAKE_LPS_MARCH    the compiler's -march for PETSc (default: x86-64-v3 if this CPU has it)
# FIREDRAKE_LPS_JOBS     parallel compile jobs (default: all cores)
set -euo pipefail

checkout=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")" && pwd)
prefix=$(realpath -m "${FIREDRAKE_LPS_PREFIX:-${XDG_DATA_HOME:-$HOME/.local/share}/firedrake-lps}")

if [[ ${1:-} == -h || ${1:-} == --help ]]; then
    sed -n '2,9s/^# \?//p' "${BASH_SOURCE[0]}"
    exit 0
fi

export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1} OPENBLAS_NUM_THREADS=${OPENBLAS_NUM_THREADS:-1}
# With threads, PT-Scotch splits a mesh differently at each launch.
export SCOTCH_PTHREAD_NUMBER=${SCOTCH_PTHREAD_NUMBER:-1}
if ((EUID == 0)); then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi
# Outside a scheduler's allocation, allow more ranks than cores (Open MPI 4 and 5).
if [[ -z ${SLURM_JOB_ID:-}${PBS_JOBID:-} ]]; then
    export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe:-1}
    export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
fi

# shellcheck source=install/stages.sh
source "$checkout/install/stages.sh"

if active_firedrake; then
    use_active_firedrake "${1:-}"
else
    use_own_firedrake
fi

export PATH=$checkout/bin:$PATH PYTHONPATH=$checkout${PYTHONPATH:+:$PYTHONPATH}
(($# == 0)) || exec "$@"
say "ready. Try: $0 firedrake-lps run cavity"
