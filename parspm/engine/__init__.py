"""Hand tasks to serial, process or MPI workers, and to SLURM. Knows no mathematics."""
