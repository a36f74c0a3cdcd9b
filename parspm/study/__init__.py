"""Expand a job into tasks, solve one task, and relate finished tasks."""
