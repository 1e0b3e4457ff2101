#!/bin/bash
# A batch script to copy and edit. `pmor submit --dry-run` prints one that is filled in.
#
#   sbatch reduce.sbatch MODEL -o OUT [options of pmor reduce]
#
#SBATCH --job-name=pmor
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --time=1:00:00
#SBATCH --mem=2G
# Five minutes before the limit, SIGUSR1 tells the ranks to write a checkpoint and stop.
#SBATCH --signal=USR1@300
# A restart adds to the same log.
#SBATCH --requeue
#SBATCH --open-mode=append

# Your site's set-up goes here, and must put pmor on PATH. For example:
#   module load py-slepc4py py-mpi4py py-scipy
#   source ~/pmor/bin/activate

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

restarts=${SLURM_RESTART_COUNT:-0} resume=()
((restarts == 0)) || resume=(--resume)

# Open MPI needs --mpi=pmix, and MPICH --mpi=pmi2. `srun --mpi=list` shows what the cluster has.
srun --mpi=pmix --kill-on-bad-exit=0 --wait=8 pmor reduce "${resume[@]}" "$@"
code=$?

# 75 means that a checkpoint was written. A job that was cancelled is no longer RUNNING.
state=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%T)
if ((code == 75 && restarts < 10)) && [[ $state == RUNNING ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
