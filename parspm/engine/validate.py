"""Read a job and check all that can be checked without solving."""

from collections.abc import Mapping
from typing import Any

from parspm.engine.slurm.request import check_table
from parspm.job.document import JobLike, open_job
from parspm.job.tasks import Tasks
from parspm.studies import read_job


def checked_tasks(job: JobLike, overrides: Mapping[str, Any] | None) -> Tasks:
    tasks = Tasks(read_job(open_job(job, overrides)))
    tasks.check()
    check_table(tasks.job)
    return tasks
