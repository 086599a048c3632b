"""One interface over selectors and physical pruning, with and without retraining."""

import copy
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor, nn

from alsh._base.moved import old_names
from alsh.conversion.convert import repair_layers
from alsh.experiments.benchmark.trained import Score, score_model
from alsh.experiments.storage import remembered
from alsh.experiments.training.loop import EpochPlan
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.saved import load_model
from alsh.experiments.training.schedule import apply_layers
from alsh.nn.selectors.base import budget

PHYSICAL = "torch-pruning"
REPAIRED = ", repaired"  # after a selector's name: convert(repair=True)


def selector_for(method: str) -> str:
    """Physical pruning takes its budget from an `l1` config."""
    return "l1" if method == PHYSICAL else method.removesuffix(REPAIRED)


def pruned_model(job: TrainingJob, method: str, retrained: bool) -> nn.Module:
    if retrained and method == PHYSICAL:
        run = job.retraining_run(PHYSICAL)
        job.retrain(
            run, partial(pruned_model, job, method, False), EpochPlan(job.schedule.post_epochs)
        )
        return load_model(run.model_path)[0]
    if retrained:
        return load_model(job.train_replacement().model_path)[0]
    model = job.dense_model()
    if method == PHYSICAL:
        shares = {name: settings["keep"] for name, settings in reversed(job.layers.items())}
        prune_physically(model, next(job.task.train.batches(1))[0], shares)
    elif method.endswith(REPAIRED):
        intact = copy.deepcopy(model)
        apply_layers(model, job.layers, job.cfg.seed)
        repair_layers(model, intact, list(job.layers), job.calibration.batches(64))
    else:
        job.plan.replace_all(model, job.calibration)
    return model.eval()


def score_method(job: TrainingJob, method: str, retrained: bool) -> Score:
    key = [method, retrained, job.replacement_run.config]
    return remembered(
        job.train_baseline().folder,
        key,
        lambda: score_model(pruned_model(job, method, retrained), job.task.test, job.device),
    )


@torch.enable_grad()
def prune_physically(model: nn.Module, example: Tensor, shares: Mapping[str, float]) -> None:
    """Torch-Pruning's group L2 criterion, which weighs each filter with the weights that read it."""
    import torch_pruning

    graph = torch_pruning.DependencyGraph().build_dependency(model, example_inputs=example)
    importance = torch_pruning.importance.GroupMagnitudeImportance(p=2)
    for name, share in shares.items():
        conv = model.get_submodule(name)
        assert isinstance(conv, nn.Conv2d)
        group_of = partial(graph.get_pruning_group, conv, torch_pruning.prune_conv_out_channels)
        order = torch.argsort(importance(group_of(list(range(conv.out_channels)))), descending=True)
        if dropped := order[budget(share, conv.out_channels) :].tolist():
            group_of(dropped).prune()


__getattr__ = old_names(__name__)
