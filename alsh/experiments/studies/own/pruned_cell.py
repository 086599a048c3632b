"""A cell of `frontier`: a selector or physical pruning at one budget, retrained or not."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from alsh.experiments.harness.cell import Cell, images_per_epoch
from alsh.experiments.harness.matching import matching_keep, score_run
from alsh.experiments.reports.cells import Result
from alsh.experiments.studies.common.carried import carried_note
from alsh.experiments.studies.common.pruning import PHYSICAL, pruned_model, score_method
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Run

PER_LAYER = "per layer"
_RETRAINED = ", retrained"


class Budget(NamedTuple):
    """What such a cell has for a schedule."""

    retrained: bool
    keep: Any  # a share of the filters, or PER_LAYER

    @classmethod
    def of(cls, run: Result) -> "Budget":
        keep = run["schedule"].removeprefix("keep ").removesuffix(_RETRAINED)
        return cls(run["schedule"].endswith(_RETRAINED), keep if keep == PER_LAYER else float(keep))

    @property
    def schedule(self) -> str:
        return f"keep {self.keep}{_RETRAINED * self.retrained}"

    @property
    def labels(self) -> tuple[str, Any]:
        return "yes" if self.retrained else "no", self.keep

    @property
    def place(self) -> tuple[bool, float]:
        return self.retrained, 0 if self.keep == PER_LAYER else -self.keep


@dataclass
class PrunedCell(Cell):
    """Its `method` is one that `pruned_model` takes."""

    retrained: bool = False

    @property
    def retrains_its_job(self) -> bool:
        return self.retrained and self.method != PHYSICAL and self.matches is None

    def is_trained(self, job: TrainingJob) -> bool:
        return super().is_trained(job) if self.retrained else job.baseline_run.is_finished()

    def load(self, job: TrainingJob) -> nn.Module:
        return pruned_model(job, str(self.method), self.retrained)

    def run_of(self, job: TrainingJob) -> Run:
        """Without retraining, this only holds the settings."""
        if not self.retrained:
            return job.retraining_run("pruned")
        return job.retraining_run(PHYSICAL) if self.method == PHYSICAL else job.replacement_run

    def final_job(self, matched: Result | None) -> TrainingJob:
        if matched is None:
            return self.job
        keep = matching_keep(self.job_for, self.job.selector["keep"], matched["test"]["macs"])
        return self.job_for(self.option, keep)

    def train(self, job: TrainingJob) -> Run:
        if not self.retrained:
            return job.train_baseline()
        self.load(job)
        return self.run_of(job)

    def result(self, job: TrainingJob, run: Run, context: dict[str, Any]) -> Result:
        start = score_run(job, job.baseline_run)
        epochs = len(run.read_record()["epochs"]) * self.retrained
        result: Any = self.description(job, run, context) | {
            "epochs": epochs,
            "images": epochs * images_per_epoch(job),
            "start": {"accuracy": start["accuracy"], "macs": start["macs"]},
            "test": score_method(job, str(self.method), self.retrained),
        }
        return result


def from_old_record(
    record: dict[str, Any], method: str, budget: Budget, dense: Any, score: Any
) -> Any:
    """One score in a record of version 1, whose retrained rows may be from an earlier command."""
    context = record.get("retrained_with") if budget.retrained else None
    return {
        "model": "vgg11",
        "method": method,
        "schedule": budget.schedule,
        "seed": record["context"]["seed"],
        "context": context or record["context"],
        "start": {key: dense[key] for key in ("accuracy", "macs")},
        "test": {key: score[key] for key in ("accuracy", "macs", "selection_macs", "kept")},
    }


def carried_notes(record: Any) -> list[str]:
    """Where such rows are from."""
    return [carried_note(record["retrained_with"])] if "retrained_with" in record else []
