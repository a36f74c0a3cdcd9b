"""Read a job, expand it into tasks, and give each task a lasting key.

The tasks are the Cartesian product of the job's axes, and a task's row is its index in that product. Its key is a hash
of all that its result depends on (`naming`). A study is one question that a job asks, such as `[stationary]`.
"""
