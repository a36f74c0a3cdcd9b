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

# Activate parspm's environment here.

exec parspm run "${1:?name a job}" -o "${2:?name an output}" --requeue 3
