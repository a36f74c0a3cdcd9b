#!/bin/bash
# A job array in which each element solves one share of the tasks, without MPI. Follow it with the gather:
#     id=$(sbatch --parsable array.sbatch JOB OUTPUT)
#     sbatch --dependency=afterany:$id gather.sbatch JOB OUTPUT
#SBATCH --job-name=parspm
# The indices must run from 0, without gaps, and stay below the site's MaxArraySize. 0-99%10 runs ten at a time.
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -e
# If this script is submitted from within srun, it inherits variables that would pass for a launcher's.
unset SLURM_STEP_NUM_TASKS PMI_SIZE PMI_RANK PMIX_RANK PALS_RANKID

# Activate parspm's environment here.

exec parspm run "${1:?name a job}" -o "${2:?name an output}" --requeue 3 \
    --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
