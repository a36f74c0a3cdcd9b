"""Read a job, expand it into tasks, and give each task a lasting key."""
