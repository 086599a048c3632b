"""From a config to trained models: the dense baseline, then train-and-replace."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import nn

from alsh._base.checks import check_int, check_real
from alsh._base.moved import old_names
from alsh.conversion.equalizing import equalize_norms
from alsh.experiments.data.batches import Examples, Task, make_task
from alsh.experiments.data.images import ImageSet
from alsh.experiments.data.load import load_images
from alsh.experiments.errors import UserError
from alsh.experiments.machine import hardware
from alsh.experiments.models import ModelSpec, build_model, load_pretrained
from alsh.experiments.own_code import TARGET, code_digests, targets_in, trusting
from alsh.experiments.settings import plain, settings_checked
from alsh.experiments.storage import file_digest
from alsh.experiments.training import distributed
from alsh.experiments.training.continuing import continue_shorter_run, keep_last_state
from alsh.experiments.training.loop import EpochPlan, Trainer
from alsh.experiments.training.recipe import OptimizerRecipe
from alsh.experiments.training.rehearsal import replaceable_layers, try_selector
from alsh.experiments.training.runs import Run
from alsh.experiments.training.saved import (
    ACTIVATION_APPLIED,
    TrainedOn,
    load_model,
    save_model,
    update_trained_on,
)
from alsh.experiments.training.schedule import (
    Replacement,
    ReplacementSchedule,
    method_name,
    settings_by_layer,
)
from alsh.experiments.training.soft_targets import SoftTargets, soft_targets_for
from alsh.experiments.training.tracking import Tracker, WandbSettings
from alsh.experiments.training.warm_up import FineTuning, WarmUp
from alsh.nn.selectors.checking import SelectionError

_ENOUGH_VALIDATION = 100
Start = Callable[[], nn.Module]
# A run is named by its settings. These came later, so they count only when they are changed.
_LATER_DEFAULTS = {
    "threshold": 0.5,
    "grey_mean": 0.1307,
    "grey_deviation": 0.3081,
    "decay_epochs": 30,
    "freeze_first": False,
    "cache_first": True,
    "equalize": False,
    "scale_filters": True,
    "neighbour_bits": False,
}


class TrainingJob:
    """One config's dense baseline and its retraining.

    Checks every setting when it is made, and trains only what is not on disk yet.
    """

    def __init__(self, cfg: DictConfig) -> None:
        self.cfg = cfg
        with settings_checked():
            check_int("seed", cfg.seed, 0)
            self.dense_seed = cfg.seed if cfg.get("dense_seed") is None else cfg.dense_seed
            check_int("dense_seed", self.dense_seed, 0)
            check_real("checkpoint_seconds", cfg.checkpoint_seconds, 0, ends="[)")
            check_real("data.validation", cfg.data.validation, 0, 1, "[)")
            check_int("data.shift", cfg.data.shift, 0, 16)
            if cfg.data.limit is not None:
                check_int("data.limit", cfg.data.limit, 1)
            self.spec = ModelSpec.of(plain(cfg.model))
            self.wandb = WandbSettings(**plain(cfg.wandb))
            baseline = plain(cfg.baseline)
            self.baseline_plan = EpochPlan(baseline.pop("epochs"))
            self.baseline_recipe = OptimizerRecipe(**baseline, distillation=0.0)
            self.warm_up = WarmUp(**plain(cfg.warm_up))
            self.retrain_recipe = OptimizerRecipe(**plain(cfg.retrain))
            self.schedule = ReplacementSchedule(**plain(cfg.schedule))
            self.selector = _without_later_defaults(plain(cfg.selector))
            names = replaceable_layers(self.spec)
            self.layers = settings_by_layer(self.selector, self.schedule.top_down(names))
            self.plan = Replacement(self.schedule, self.layers, cfg.seed)
            try_selector(self.spec, self.layers)
        if self.schedule.patience is not None and not cfg.data.validation:
            raise UserError(
                "schedule.patience watches validation loss; set data.validation above 0"
            )
        self.targets = targets_in([self.spec.settings(), self.selector])
        self.runs: dict[str, Run] = {}  # all that were asked for
        self._trackers: dict[str, Tracker] = {}
        self.device = distributed.pick_device(cfg.device)

    @cached_property
    def task(self) -> Task:
        data = self.cfg.data
        images = load_images(data.name, data.root, self.spec.size, data.download)
        task = task_for(images, plain(data), self.spec)
        if data.name == "folder" and not self._dense_run(task).folder.exists():
            # A run from before the split by class keeps its own images, and carries on.
            task = task_for(images, plain(data), self.spec, own_images=True)
        if data.name == "folder" and distributed.rank() == 0:
            _describe_split(images, task)
        return task

    @property
    def calibration(self) -> Examples:
        return self.task.train.head(self.schedule.calibration_images)

    @cached_property
    def baseline_run(self) -> Run:
        return self._dense_run(self.task)

    def _dense_run(self, task: Task) -> Run:
        data = {k: v for k, v in plain(self.cfg.data).items() if k not in ("root", "download")}
        data |= {"held_out": task.held_out} if task.held_out else {}
        config = {
            "model": _without_later_defaults(self.spec.settings()),
            "data": data | {"digest": task.digest, "classes": task.classes},
            "baseline": plain(self.cfg.baseline),
            "seed": self.dense_seed,
        }
        if self.spec.weights not in (None, "imagenet"):
            config["weights_digest"] = file_digest(Path(str(self.spec.weights)))
        if self.spec.activation != "relu" and self.spec.name != "mnistnet":
            config[ACTIVATION_APPLIED] = True
        if self.warm_up.epochs:
            config["warm_up"] = asdict(self.warm_up)
        return self._run("dense", config)

    @cached_property
    def replacement_run(self) -> Run:
        return self.retraining_run(method_name(self.selector))

    def retraining_run(self, method: str) -> Run:
        settings: dict[str, Any] = {
            "retrain": _without_later_defaults(plain(self.cfg.retrain)),
            "schedule": _without_later_defaults(asdict(self.schedule)),
        }
        if self.dense_seed != self.cfg.seed:
            settings |= {"seed": self.cfg.seed, "dense_seed": self.dense_seed}
        return self._run(method, self.baseline_run.config | settings | {"selector": self.selector})

    def train_baseline(self) -> Run:
        def start() -> nn.Module:
            torch.manual_seed(self.dense_seed)
            model = build_model(self.spec, self.task.classes)
            if (loaded := load_pretrained(model, self.spec)) and distributed.rank() == 0:
                print(loaded, flush=True)
            return model

        plan = self.baseline_plan
        if self.warm_up.epochs:
            plan = FineTuning(
                plan.final_epochs,
                self.warm_up,
                self.task.train,
                self.baseline_recipe,
                self.dense_seed,
            )
        return self._train(self.baseline_run, start, self.baseline_recipe, plan)

    def load(self, run: Run) -> nn.Module:
        """A finished run's model. Of the code that it names, only this config's is imported."""
        with trusting(self.targets):
            return load_model(run.model_path)[0]

    def dense_model(self) -> nn.Module:
        model = self.load(self.train_baseline())
        if self.schedule.equalize:
            return equalize_norms(model, next(self.task.train.batches(1))[0])
        return model

    def train_replacement(self) -> Run:
        self.plan.calibration = self.calibration
        return self.retrain(self.replacement_run, self.dense_model, self.plan)

    def retrain(self, run: Run, start: Start, plan: EpochPlan) -> Run:
        self.train_baseline()
        return self._train(run, start, self.retrain_recipe, plan)

    @contextmanager
    def tracking(self, run: Run) -> Iterator[Tracker]:
        """The run's W&B mirror. Opened around its training, it can take the final results too."""
        if run.name in self._trackers:
            yield self._trackers[run.name]
            return
        wandb = self.wandb.with_defaults(
            job_type="retrain" if "retrain" in run.config else "baseline"
        )
        wandb = wandb if distributed.rank() == 0 else replace(wandb, mode="disabled")
        with Tracker(wandb, run.folder, run.name, run.config, resumable=True) as tracker:
            self._trackers[run.name] = tracker
            try:
                yield tracker
            finally:
                del self._trackers[run.name]

    def _run(self, method: str, config: dict[str, Any]) -> Run:
        label = f"{self.spec.name}-{self.cfg.data.name}-{method}"
        if digests := code_digests(config):  # so that an edited idea is trained again
            config = config | {"code": digests}
        run = Run.find(Path(self.cfg.paths.runs), label, config, hardware(self.device))
        return self.runs.setdefault(run.name, run)

    def _teaching(self, recipe: OptimizerRecipe) -> tuple[nn.Module | None, SoftTargets]:
        if not recipe.distillation:
            return None, SoftTargets()
        path = self.baseline_run.model_path
        source = (path, path.stat().st_mtime_ns, self.device, recipe.uses_bf16(self.device))
        return self.load(self.baseline_run).to(self.device), soft_targets_for(
            *source, self.cfg.seed
        )

    def _train(self, run: Run, start: Start, recipe: OptimizerRecipe, plan: EpochPlan) -> Run:
        first = distributed.rank() == 0
        trained_on = TrainedOn.of(self.task, self.cfg.data.root)
        # W&B's finish can hang, so it comes last: the model is saved and the lock is free by then.
        with self.tracking(run) as tracker, run.locked(), _selections_checked():
            if distributed.from_first_rank(run.is_finished()):
                if first and self.cfg.data.name == "folder":  # the other sets' names are known
                    update_trained_on(run.model_path, trained_on)
                return run
            if first:
                continue_shorter_run(run)
            model = start()
            teacher, targets = self._teaching(recipe)
            history = Trainer(
                model,
                self.task,
                recipe,
                plan,
                run,
                tracker,
                run.config["seed"],
                self.device,
                self.cfg.checkpoint_seconds,
                teacher,
                targets,
            ).fit()
            if first:
                run.write_record(history)
                keep_last_state(run)
                save_model(run.model_path, model, run.config, history["layers"], trained_on)
                run.checkpoint_path.unlink()
                tracker.log_model(run.model_path)
            distributed.from_first_rank(None)  # the others wait until the model is on disk
        return run


@contextmanager
def _selections_checked() -> Iterator[None]:
    try:
        yield
    except SelectionError as error:
        raise UserError(str(error)) from error


def _without_later_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    if TARGET in settings:  # a user's defaults are their own
        return settings
    return {k: v for k, v in settings.items() if v != _LATER_DEFAULTS.get(k, ...)}


def task_for(
    images: ImageSet, data: dict[str, Any], spec: ModelSpec, own_images: bool = False
) -> Task:
    preprocessing = spec.preprocessing(data["flip"], data["shift"])
    return make_task(images, preprocessing, data["validation"], data["limit"], own_images)


__getattr__ = old_names(__name__)


def _describe_split(images: ImageSet, task: Task) -> None:
    lines = list(images.notes)
    if 0 < (count := len(task.validation)) < _ENOUGH_VALIDATION:
        lines.append(
            f"Warning: {count} validation image{'s are' if count > 1 else ' is'} too few to compare "
            f"runs by; an accuracy can be off by {min(100, 100 / math.sqrt(count)):.0f} points"
        )
    _say_once(tuple(lines))


@cache
def _say_once(lines: tuple[str, ...]) -> None:
    for line in lines:
        print(line, flush=True)
