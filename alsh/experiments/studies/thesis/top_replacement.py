"""Table 5.3: only the top convolution is replaced."""

from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output
from alsh.experiments.studies.common.replacement import (
    Record,
    accuracy_table,
    jobs_for,
    measure_cells,
    points_lost,
)
from alsh.experiments.studies.common.replacement import Settings as Settings
from alsh.experiments.training.pipeline import TrainingJob

OUTPUTS = ("table-5.3",)


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return [job for cell in jobs_for(setup, "top-replacement").values() for job in cell.values()]


def measure(setup: StudySetup) -> Record:
    return measure_cells(setup, "top-replacement")


def report(record: Record, out: Output) -> None:
    table = accuracy_table("table-5.3", record)
    out.table(table, points_lost(table))
