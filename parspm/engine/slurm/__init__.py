"""Submit a job to SLURM, and follow it there."""
