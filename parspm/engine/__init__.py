"""Hand tasks to serial, process or MPI workers, and to SLURM. This package knows no mathematics.

A row is a task's index in the job, and a chunk is a list of rows that a worker takes at once. Each worker appends its
results to a file of its own, its journal (`parspm.store`). At the end they are gathered into the result file.
"""
