#!/usr/bin/env bash
# A job that requeues itself until the run is done. Activate Firedrake first, then:
#
#     sbatch slurm_requeue.sh FOLDER CASE [OPTION ...]
#     sbatch slurm_requeue.sh FOLDER SCRIPT.py [ARGUMENT ...]    # which calls lps.run(..., FOLDER, resume=True)
#
# LAUNCHER replaces mpiexec, as in: LAUNCHER="srun --mpi=pmix" sbatch ...
#
#SBATCH --ntasks=16
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 SCOTCH_PTHREAD_NUMBER=1

folder=${1:?usage: sbatch slurm_requeue.sh FOLDER CASE|SCRIPT.py [OPTION ...]}
shift
if [[ ${1:-} == *.py ]]; then
    program=("$@")
elif [[ -e $folder/summary.json ]]; then
    program=(-m firedrake_lps resume "$folder")
else
    program=(-m firedrake_lps run "$@" --output "$folder")
fi

# Slurm sends TERM to every process, and mpiexec would answer it by killing the ranks. So it gets that blocked.
deaf='import os, signal, sys; signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM]); os.execvp(sys.argv[1], sys.argv[1:])'
read -ra launch <<<"${LAUNCHER:-mpiexec -n $SLURM_NTASKS}"
python3 -c "$deaf" "${launch[@]}" python3 "${program[@]}" &
launcher=$!

is_warned= is_ended=
requeue() { [[ -e $folder/STOP ]] || scontrol requeue "$SLURM_JOB_ID"; }

# TERM is the time limit, or scancel, or a pre-emption, after which Slurm requeues by itself.
# A kill follows, so the requeue cannot wait for the ranks.
on_term() {
    [[ -z $is_ended ]] || return 0
    is_ended=1
    kill -USR1 $launcher
    if scontrol show job "$SLURM_JOB_ID" | grep -qE 'JobState=TIMEOUT|Reason=TimeLimit'; then requeue; fi
}
trap 'is_warned=1; kill -USR1 $launcher' USR1
trap on_term TERM

# A trap ends the wait, not the job.
while wait $launcher; status=$?; kill -0 $launcher 2>/dev/null; do :; done

# Above 128, the warning came before the ranks were listening.
if [[ -z $is_ended && ! -e $folder/STOP ]] && { ((status == 75)) || [[ -n $is_warned && $status -gt 128 ]]; }; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
