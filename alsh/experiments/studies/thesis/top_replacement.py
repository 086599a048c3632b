"""Table 5.3: only the top convolution is replaced."""

from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output
from alsh.experiments.studies.common.replacement import Record, measure_cells, runner_for
from alsh.experiments.studies.common.replacement import Settings as Settings
from alsh.experiments.studies.common.replacement import runs_of as runs_of
from alsh.experiments.studies.common.replacement_table import accuracy_table, points_lost
from alsh.experiments.training.pipeline import TrainingJob

OUTPUTS = ("table-5.3",)


def training_jobs(setup: StudySetup) -> list[TrainingJob]:
    return runner_for(setup, "top-replacement").lacking_jobs()


def measure(setup: StudySetup) -> Record:
    return measure_cells(setup, "top-replacement")


def report(record: Record, out: Output) -> None:
    table = accuracy_table("table-5.3", record)
    out.table(table, points_lost(table))
