#!/usr/bin/env bash
# A job that requeues itself until the run is done. Activate Firedrake first, then:
#
#     sbatch slurm_requeue.sh FOLDER CASE [OPTION ...]             # a name, or a file from `firedrake-lps new`
#     sbatch slurm_requeue.sh FOLDER converge CASE [OPTION ...]
#     sbatch slurm_requeue.sh FOLDER SCRIPT.py [ARGUMENT ...]    # which calls lps.run(..., FOLDER, resume=True)
#
# A file counts as a case if it defines one and runs nothing itself. `run` before it says so in any event.
# In a job array, %a in any of these stands for the index of the task:
#     sbatch --array=1-4 slurm_requeue.sh re-%a cavity --re %a000
# LAUNCHER replaces mpiexec, as in: LAUNCHER="srun --mpi=pmix" sbatch ...
#
#SBATCH --ntasks=16
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 SCOTCH_PTHREAD_NUMBER=1

job=$SLURM_JOB_ID
if [[ -n ${SLURM_ARRAY_JOB_ID:-} ]]; then
    job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID # one task's own number means the whole array
    set -- "${@//%a/$SLURM_ARRAY_TASK_ID}"
fi

folder=${1:?usage: sbatch slurm_requeue.sh FOLDER CASE|SCRIPT.py [OPTION ...]}
shift
is_case_file() { grep -qsE '^class .*\(.*(lps\.|Case)' "$1" && ! grep -qE '\b(run|convergence_study)\(' "$1"; }
if [[ ${1:-} == run || ${1:-} == converge ]]; then
    program=(-m firedrake_lps "$@" --output "$folder" --resume)
elif [[ ${1:-} == *.py ]] && ! is_case_file "$1"; then
    program=("$@")
elif (($# == 0)); then
    program=(-m firedrake_lps resume "$folder")
else
    program=(-m firedrake_lps run "$@" --output "$folder" --resume)
fi

# Each job that requeues itself notes what it began from. One may gain nothing because it compiles, but not two.
starts=$folder/.requeued
saved_work() { { ls "$folder"/{,run-*/}checkpoints; cat "$folder"/{,run-*/}first_guesses.h5; } 2>/dev/null | cksum; }
end_if_stuck() {
    [[ $(grep -csxF "$(saved_work)" "$starts") -ge 2 ]] || return 0
    echo "two jobs in a row gained no step in $folder, so this one is not requeued. Submit it with a longer --time." >&2
    exit 1
}
((${SLURM_RESTART_COUNT:-0} > 0)) || rm -f "$starts"
end_if_stuck
start=$(saved_work)
note_start() { mkdir -p "$folder" && echo "$start" >>"$starts"; }

# Slurm sends TERM to every process, and mpiexec would answer it by killing the ranks. So it gets that blocked.
deaf='import os, signal, sys; signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM]); os.execvp(sys.argv[1], sys.argv[1:])'
read -ra launch <<<"${LAUNCHER:-mpiexec -n $SLURM_NTASKS}"
python3 -c "$deaf" "${launch[@]}" python3 "${program[@]}" &
launcher=$!

is_warned= is_ended=

# TERM is the time limit, or scancel, or a pre-emption, after which Slurm requeues by itself.
# A kill follows, so the requeue cannot wait for the ranks.
on_term() {
    [[ -z $is_ended ]] || return 0
    is_ended=1
    kill -USR1 $launcher
    if [[ ! -e $folder/STOP ]] && scontrol show job "$job" | grep -qE 'JobState=TIMEOUT|Reason=TimeLimit'; then
        note_start
        scontrol requeue "$job"
    fi
}
trap 'is_warned=1; kill -USR1 $launcher' USR1
trap on_term TERM

# A trap ends the wait, not the job.
while wait $launcher; status=$?; kill -0 $launcher 2>/dev/null; do :; done

# Above 128, USR1 came before the ranks were listening.
if [[ -z $is_ended && ! -e $folder/STOP ]] && { ((status == 75)) || [[ -n $is_warned && $status -gt 128 ]]; }; then
    note_start
    end_if_stuck
    exec scontrol requeue "$job"
fi
exit $status
