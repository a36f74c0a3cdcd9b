#!/bin/bash
# One MPI job that requeues itself at the time limit:
#     sbatch mpi.sbatch JOB OUTPUT
#SBATCH --job-name=parspm
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
# SIGUSR1 a minute before the limit makes every rank save its task and stop.
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -e
# If this script is submitted from within srun, it inherits variables that would pass for a launcher's.
unset SLURM_STEP_NUM_TASKS PMI_SIZE PMI_RANK PMIX_RANK PALS_RANKID

# Load your MPI and activate parspm's environment here, for example:
#     module load openmpi hdf5-parallel
#     source ~/parspm/.venv/bin/activate

# Without exec the signal would stop at this shell, as it does at Intel MPI's mpirun. If your site prefers srun, use
#     exec srun --export=ALL --kill-on-bad-exit --mpi=pmix parspm ...     (--mpi=pmi2 for MPICH)
exec mpiexec -n "$SLURM_NTASKS" parspm run "${1:?name a job}" -o "${2:?name an output}" --requeue 3
