"""Read a job, expand it into tasks, and name each task."""
