"""The time of a training step on our kernels, against PyTorch's in fp32 and in bf16."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TypedDict

import numpy as np
import torch
from torch import Tensor, nn

from alsh._base.ambient import CPU
from alsh._base.checks import check_int
from alsh.conversion.convert import alsh_layers
from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.benchmark.trained import inputs_from
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.models import build_model
from alsh.experiments.reports.output import Output, median, named, speed_up
from alsh.experiments.reports.tables import Table, Value, listed
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.recipe import OptimizerRecipe
from alsh.experiments.training.schedule import method_name

_WARM_UP = 2  # steps, in which the optimiser and the kernels get their memory
_OURS = "auto"


class Settings(TypedDict):
    models: dict[str, list[str]]  # each one's overrides
    overrides: list[str]
    steps: int


class Timed(TypedDict):
    model: str
    method: str
    size: int
    width: float
    batch_size: int
    kept: float  # the mean share of the replaced layers' filters, in the last step
    seconds: Seconds  # by precision


class Record(TypedDict):
    dataset: str
    rows: list[Timed]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("training-speed")
    check_int("studies.training_speed.steps", settings["steps"], 1)
    rows = []
    for name in setup.each("model", list(settings["models"])):
        overrides = [*settings["overrides"], *settings["models"].get(name, [])]
        job = setup.only("data", "model", "activation", "selector", "retrain").pipeline(
            overrides, model=name
        )
        rows += [_timed(job, hashed, settings["steps"]) for hashed in (False, True)]
    return {"dataset": job.cfg.data.name, "rows": rows}


def _timed(job: TrainingJob, hashed: bool, steps: int) -> Timed:
    torch.manual_seed(job.cfg.seed)
    model = build_model(job.spec, job.task.classes)
    model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    if hashed:
        job.plan.replace_all(model, job.calibration)
    recipe = job.retrain_recipe
    precisions = ["fp32", *["bf16"] * torch.cpu._is_avx512_bf16_supported()]
    precisions += [_OURS] * replace(recipe, precision=_OURS).uses_winograd(CPU)
    models = {precision: copy.deepcopy(model) for precision in precisions}
    candidates = {p: _step_of(m, replace(recipe, precision=p)) for p, m in models.items()}
    batches = inputs_from(job.task.train, recipe.batch_size, steps + _WARM_UP)
    with threads(1):
        seconds = interleaved(candidates, batches, _WARM_UP)
    masks = [layer.active_mask for layer in alsh_layers(models["fp32"]).values()]
    return {
        "model": job.spec.name,
        "method": method_name(job.selector) if hashed else "dense",
        "size": job.spec.size,
        "width": job.spec.width,
        "batch_size": len(batches[0]),
        "kept": float(np.mean([float(m.float().mean()) for m in masks if m is not None] or 1)),
        "seconds": seconds,
    }


def _step_of(model: nn.Module, recipe: OptimizerRecipe) -> Callable[[Tensor], None]:
    network, optimizer = recipe.network(model.train(), CPU), recipe.make_optimizer(model)

    @torch.enable_grad()
    def step(x: Tensor) -> None:
        logits = network(x).float()
        labels = torch.arange(len(x)) % logits.shape[1]  # the time does not depend on them
        optimizer.zero_grad()
        recipe.loss(logits, labels, None).backward()
        optimizer.step()

    return step


def report(record: Record, out: Output) -> None:
    rows = record["rows"]
    shapes = dict.fromkeys(
        f"{named(row['model'])} has width {row['width']:g} and takes {row['size']} pixels"
        for row in rows
    )
    notes = [
        f"A whole step, forward, backward and the optimiser's, at batch {rows[0]['batch_size']} on one "
        f"thread, on images of {named(record['dataset'])}, from random weights. {listed(shapes)}.",
        f"Times are per image, as medians of {len(rows[0]['seconds']['fp32'])} interleaved steps. In "
        "fp32 and bf16 the convolutions are PyTorch's. All three run only the active channels.",
    ]
    table = Table("training-speed", "A training step", ("model", "method"), notes)
    for row in rows:
        seconds = row["seconds"]
        metrics: dict[str, Value] = {
            f"{'ours' if precision == _OURS else precision} (ms)": 1e3
            * median(times)
            / row["batch_size"]
            for precision, times in seconds.items()
        }
        for precision in [p for p in seconds if p != _OURS and _OURS in seconds]:
            metrics[f"over {precision} (x)"] = speed_up(seconds[precision], seconds[_OURS])
        table.add((row["model"], row["method"]), metrics | {"kept (%)": 100 * row["kept"]})
    finding = "Our kernels did not run here."
    if _OURS in rows[0]["seconds"]:
        gains = table.spans("over fp32 (x)", "model", method="dense")
        finding = f"The speed-up of a dense step over PyTorch's fp32 is {gains}."
    out.table(table, finding)
