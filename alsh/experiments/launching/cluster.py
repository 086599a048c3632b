"""Waiting for jobs on Slurm, so that one that is cancelled or killed costs only itself.

Hydra's launcher gives up at the first job without a result. And submitit learns that a job has gone
only from `sacct`, so on a cluster that keeps no accounts it waits for ever.
"""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from hydra.core.utils import JobReturn, JobStatus
from submitit.core.core import Job
from submitit.slurm.slurm import SlurmJob

from alsh.graph.checking import first_line

_SECONDS_BETWEEN_QUESTIONS = 10


@contextmanager
def surviving_lost_jobs() -> Iterator[list[str]]:
    """Within it, a lost job returns None. It yields their causes, which fill in as jobs end."""
    results, lost = Job.results, []

    def results_or_none(job: Job[Any]) -> list[Any]:
        try:
            if isinstance(job, SlurmJob):
                _wait_while_queued(job)
            return results(job)
        except RuntimeError as error:
            lost.append(f"job {job.job_id} was lost: {first_line(error)}")
            print(f"{lost[-1]}. Its logs are in {job.paths.folder}", file=sys.stderr)
            return [JobReturn(status=JobStatus.COMPLETED)]

    with patch.object(Job, "results", results_or_none):
        yield lost


def _wait_while_queued(job: Job[Any]) -> None:
    absences = 0
    while not job.paths.result_pickle.exists():
        if absences == 2:  # the second look gives a shared file system time to show the result
            raise RuntimeError(
                "it left the queue with no result, as when it is cancelled or killed"
            )
        absences = 0 if _is_queued(job.job_id) else absences + 1
        for _ in range(_SECONDS_BETWEEN_QUESTIONS):
            if not job.paths.result_pickle.exists():
                time.sleep(1)


def _is_queued(job_id: str) -> bool:
    """A controller that does not answer says nothing about the job."""
    command = ["squeue", "--noheader", "--array", "--format=%i", f"--jobs={job_id}"]
    answer = subprocess.run(command, capture_output=True, text=True, check=False)
    return (
        "Invalid job id" not in answer.stderr if answer.returncode else bool(answer.stdout.strip())
    )
