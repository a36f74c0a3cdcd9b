"""Hand tasks to serial, process or MPI workers, and to SLURM. This package knows no mathematics."""
