"""The `accelerate` study's record from a CPU that has only AVX2, kept beside the one with VNNI."""

from alsh.experiments.reports.output import Output
from alsh.experiments.studies.own.accelerate_record import Record
from alsh.experiments.studies.own.accelerate_report import write_all


def report(record: Record, out: Output) -> None:
    write_all(record, out, "accelerate-avx2", ", on a CPU with AVX2 alone")
