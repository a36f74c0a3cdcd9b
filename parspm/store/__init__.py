"""Journal finished tasks, gather them into an HDF5 file, and read either back.

A journal is one worker's append-only file of records, and a record is one finished task as bytes (`records`).
The catalogue describes a job's rows, one for each task, and its columns. A task's key is the hash that identifies it
(`job.naming`). The ledger says for each task which worker and release solved it, when, and in how many seconds.
"""
