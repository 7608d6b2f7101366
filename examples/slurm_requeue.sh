#!/usr/bin/env bash
# A job that requeues itself until the run is done. Activate Firedrake first, then:
#
#     sbatch slurm_requeue.sh FOLDER CASE [OPTION ...]
#
#SBATCH --ntasks=16
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

folder=${1:?usage: sbatch slurm_requeue.sh FOLDER CASE [OPTION ...]}
shift
if [[ -e $folder/summary.json ]]; then
    action=(resume "$folder")
else
    action=(run "$@" --output "$folder")
fi

mpiexec -n "$SLURM_NTASKS" python3 -m firedrake_lps "${action[@]}" &
launcher=$!

# mpiexec passes USR1 on to the ranks, but answers TERM by killing them within seconds.
received=
trap 'received=${received:-USR1}; kill -USR1 $launcher' USR1
trap 'received=TERM; kill -USR1 $launcher' TERM

# A trap ends the wait, not the job.
until wait $launcher; status=$?; ! kill -0 $launcher 2>/dev/null; do :; done

# TERM is scancel, or a pre-emption, after which Slurm requeues by itself.
if [[ $received == TERM || -e $folder/STOP ]]; then
    exit $status
fi
# Above 128, the warning came before the ranks were listening.
if ((status == 75)) || [[ $received == USR1 && $status -gt 128 ]]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
