"""A cell of a study: a data set, a model, a method, a schedule and a seed, and how it is measured."""

import hashlib
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

from torch import nn

import alsh
from alsh.conversion.convert import alsh_layers
from alsh.experiments.benchmark.trained import active_set_overlap, score_model
from alsh.experiments.data.batches import Task
from alsh.experiments.evaluation import BATCH_SIZE
from alsh.experiments.harness.matching import control_job, score_run
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.cells import DENSE, LONGER, Measured, Result, cell_name
from alsh.experiments.storage import fingerprint, remembered
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Config, Run
from alsh.experiments.training.schedule import NoReplacement, method_name
from alsh.experiments.weights import read_weights

FREEZING_IMAGES = 1024  # of the training split


@dataclass(frozen=True)
class Measures:
    """What is measured of a cell's trained model."""

    test: bool = True  # a search for settings must not look at the test images
    single_images: int | None = None  # for the accuracy at batch 1; None means all
    overlap: bool = False
    frozen: bool = False
    timed: bool = False
    rounds: dict[int, int] | None = None  # by batch size; None for studies.trained_timing


@dataclass
class Cell:
    """`job_for(selector, keep)` makes its job, or with another selector or keep, a control's."""

    job_for: Callable[[str, Any], TrainingJob]
    option: str  # a selector's option, or DENSE or LONGER
    schedule: str = ""
    measures: Measures = field(default_factory=Measures)
    matches: "Cell | None" = None  # whose MACs this control gets
    overrides: Sequence[str] = ()  # that the study gives it, for its report
    method: str | None = None  # its name in the table, if that is not its selector's
    stand_in: str = "thesis"  # the selector in the config of a dense cell

    @classmethod
    def of(
        cls,
        setup: StudySetup,
        option: str,
        overrides: Sequence[str],
        fixed: dict[str, Any],
        **others: Any,
    ) -> "Cell":
        """`overrides` and `fixed` are as `StudySetup.pipeline` takes them."""

        def job_for(selector: str, keep: Any) -> TrainingJob:
            budget = {} if keep is None else {"selector__keep": keep}
            return setup.pipeline(overrides, **fixed, selector=selector, **budget)

        return cls(job_for, option, overrides=overrides, **others)

    @cached_property
    def job(self) -> TrainingJob:
        """For a control, before its keep is known."""
        return self.job_for(self.stand_in if self.option in (DENSE, LONGER) else self.option, None)

    @cached_property
    def labels(self) -> dict[str, Any]:
        job, is_dense = self.job, self.option in (DENSE, LONGER)
        return {
            "dataset": job.cfg.data.name,
            "model": job.spec.name,
            "method": self.method or (self.option if is_dense else method_name(job.selector)),
            "schedule": self.schedule,
            "seed": job.dense_seed if self.option == DENSE else job.cfg.seed,
        }

    @property
    def name(self) -> str:
        return cell_name(self.labels)

    @cached_property
    def inputs(self) -> dict[str, str]:
        """Other copies of a data set, or other files with the same weights, give the same."""
        job = self.job
        if job.cfg.data.name == "folder":
            found = {"images": job.task.digest}
        else:
            found = {"images": _images_digest(job.task)}
        if digest := job.baseline_run.config.get("weights_digest"):
            found["weights"] = _weights_digest(Path(str(job.spec.weights)), digest)
        return found

    def is_answered_by(self, stored: Result) -> bool:
        """Whether a stored cell of this name was made with these settings."""
        if "config" not in stored or stored.get("matches") != self._matched_method():
            return False
        ours, theirs = shareable(self.run_of(self.job).config), shareable(stored["config"])
        if self.matches is not None:  # its keep follows from a result
            ours, theirs = ({**c, "selector": {**c["selector"], "keep": 0}} for c in (ours, theirs))
        return ours == theirs

    @property
    def retrains_its_job(self) -> bool:
        """Whether training it is `job.train_replacement()`, with settings that are known already."""
        return self.option not in (DENSE, LONGER) and self.matches is None

    def is_trained(self, job: TrainingJob) -> bool:
        return self.run_of(job).is_finished() and job.baseline_run.is_finished()

    def has_model_of(self, stored: Result, job: TrainingJob) -> bool:
        """Whether the stored cell's own model is on disk. Another machine trains another one."""
        if not self.is_trained(job):
            return False
        if "losses" in stored:
            return bool(stored["losses"] == self.run_of(job).read_record()["losses"])
        return stored["start"]["accuracy"] == score_run(job, job.baseline_run)["accuracy"]

    def load(self, job: TrainingJob) -> nn.Module:
        return job.load(self.run_of(job))

    def run_of(self, job: TrainingJob) -> Run:
        if self.option == DENSE:
            return job.baseline_run
        return job.retraining_run("longer") if self.option == LONGER else job.replacement_run

    def final_job(self, matched: Result | None) -> TrainingJob:
        if matched is None:
            return self.job
        return control_job(self.job_for, matched["test"], self.option)

    def train(self, job: TrainingJob) -> Run:
        if self.option == DENSE:
            return job.train_baseline()
        if self.option == LONGER:
            return job.retrain(self.run_of(job), job.dense_model, NoReplacement(job.plan))
        return job.train_replacement()

    def result(self, job: TrainingJob, run: Run, context: dict[str, Any]) -> Result:
        """Of its finished run, without times."""
        record = run.read_record()
        last, epochs = record["epochs"][-1], len(record["epochs"])
        result: Any = self.description(job, run, context) | {
            "images": 0 if self.option == DENSE else epochs * images_per_epoch(job),
            "epochs": epochs,
            "validation": last["accuracy"],
            "losses": record["losses"],
            "replacements": record["replacements"],
            "buckets": last["buckets"],
        }
        return result | self._on_test_images(job, run) if self.measures.test else result

    def description(self, job: TrainingJob, run: Run, context: dict[str, Any]) -> dict[str, Any]:
        """The part of a result that says what the cell is, and how `run` was made."""
        return self.labels | {
            "context": context,
            "commits": run.commits(),
            "hardware": run.read_record().get("hardware", context["hardware"]),
            "overrides": list(self.overrides),
            "config": shareable(self.run_of(job).config),
            "inputs": self.inputs,
            **({} if self.matches is None else {"matches": self._matched_method()}),
        }

    def _on_test_images(self, job: TrainingJob, run: Run) -> dict[str, Any]:
        test, single = job.task.test, job.task.test.head(self.measures.single_images)
        start = score_run(job, job.baseline_run)
        found: dict[str, Any] = {
            "test_images": len(test),
            "single_images": len(single),
            "start": {"accuracy": start["accuracy"], "macs": start["macs"]},
            "test": self._scores(job, run, len(single)),
        }
        if self.measures.frozen and (twin := frozen_twin(job, job.load(run))):
            found["frozen"] = score_model(twin, test, job.device, alone=single)
        return found

    def _scores(self, job: TrainingJob, run: Run, single: int) -> Measured:
        test = job.task.test
        if single == len(test):
            scores: Any = score_run(job, run)
        else:
            work = partial(score_model, job.load(run), test, job.device, test.head(single))
            scores = remembered(run.folder, ["test", single], work)
        if self.measures.overlap:
            scores["overlap"] = active_set_overlap(job.load(run), test)
        return scores

    def _matched_method(self) -> str | None:
        return None if self.matches is None else self.matches.labels["method"]


def frozen_twin(job: TrainingJob, model: nn.Module) -> nn.Module | None:
    """None if the model's filters are fixed already."""
    if not any(layer.selector.chooses_by_input for layer in alsh_layers(model).values()):
        return None
    return alsh.freeze(model, job.task.train.head(FREEZING_IMAGES).batches(BATCH_SIZE))


def shareable(config: Config) -> Config:
    """Without what differs between two machines that have the same data and weights."""
    data = {key: value for key, value in config["data"].items() if key != "digest"}
    model = {k: bool(v) if k == "weights" else v for k, v in config["model"].items()}
    kept = {key: value for key, value in config.items() if key != "weights_digest"}
    return kept | {"data": data, "model": model}


def images_per_epoch(job: TrainingJob) -> int:
    recipe = job.retrain_recipe
    images = min(len(job.task.train), recipe.epoch_images or len(job.task.train))
    return images // recipe.batch_size * recipe.batch_size or images


_known_images: dict[str, str] = {}  # by the digest that depends on their order


def _images_digest(task: Task) -> str:
    if task.digest not in _known_images:
        splits = task.train.split, task.test.split
        sums = [sorted(zlib.crc32(image.tobytes()) for image in split.images) for split in splits]
        _known_images[task.digest] = fingerprint(sums)
    return _known_images[task.digest]


@lru_cache
def _weights_digest(path: Path, file_digest: str) -> str:
    """Of the convolutions' filters, since a file may or may not have a classifier too."""
    digest = hashlib.sha256()
    for _, weight in sorted(read_weights(path).items()):
        if weight.ndim == 4:
            digest.update(weight.float().numpy().tobytes())
    return digest.hexdigest()[:12]
