#!/bin/bash
# Write the result file after array.sbatch. This is an ordinary run, so it first solves whatever is missing.
# Chain it with afterany: afterok would wait for ever once an element has failed.
#SBATCH --job-name=parspm-gather
#SBATCH --ntasks=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -e
# If this script is submitted from within srun, it inherits variables that would pass for a launcher's.
unset SLURM_STEP_NUM_TASKS PMI_SIZE PMI_RANK PMIX_RANK PALS_RANKID

# Activate parspm's environment here.

exec parspm run "${1:?name a job}" -o "${2:?name an output}" --requeue 3
