"""Table 5.4 and Figure 5.6: every convolution but the first is replaced."""

from typing import Any

from alsh.experiments.studies.replacement import jobs_for, measure_cells
from alsh.experiments.studies.setup import Setup
from alsh.experiments.training.pipeline import Pipeline


def training_jobs(setup: Setup) -> list[Pipeline]:
    return [job for cell in jobs_for(setup, "deep-replacement").values() for job in cell.values()]


def measure(setup: Setup) -> dict[str, Any]:
    return measure_cells(setup, jobs_for(setup, "deep-replacement"))
