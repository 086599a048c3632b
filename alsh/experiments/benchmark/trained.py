"""Scores and times trained models, so that accuracy and speed come from the same one."""

from collections.abc import Mapping
from itertools import cycle, islice, pairwise
from typing import NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor, nn

import alsh
from alsh._base import extension
from alsh.conversion.convert import alsh_layers
from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.data.batches import Examples
from alsh.experiments.evaluation import BATCH_SIZE, evaluate

_MAC_BATCHES = 8
_OVERLAP_BATCHES = 21
BACKENDS = ("torch", "native") if extension.native else ("torch",)


class Score(TypedDict):
    accuracy: float  # percent
    macs: int
    selection_macs: int
    kept: list[float]  # share of each replaced layer's filters
    accuracy_alone: NotRequired[float]


def score_model(
    model: nn.Module, examples: Examples, device: torch.device, alone: bool | Examples = False
) -> Score:
    """Through the optimized model, as it is timed.

    `alone` adds the accuracy at batch 1, on the same examples or on the ones that it gives.
    """
    sample = [x for x, _ in islice(examples.batches(BATCH_SIZE), _MAC_BATCHES)]
    fast = alsh.optimize(model, sample[0][:1])
    summary = alsh.summary(fast, sample)
    replaced = [layer for layer in summary.layers if layer.name in alsh_layers(model)]
    if device.type != "cpu":
        fast = alsh.optimize(model.to(device), sample[0][:1].to(device))
        model.cpu()
    scores: Score = {
        "accuracy": evaluate(fast, examples).accuracy,
        "macs": round(summary.macs),
        "selection_macs": round(sum(layer.selection_macs for layer in summary.layers)),
        "kept": [round(layer.kept / layer.filters, 3) for layer in replaced],
    }
    if alone:
        scores["accuracy_alone"] = evaluate(fast, examples if alone is True else alone, 1).accuracy
    return scores


@torch.no_grad()
def active_set_overlap(model: nn.Module, examples: Examples) -> list[float]:
    """For each layer: the filters that two successive batches share, over those that either runs."""
    layers = alsh_layers(model).values()
    sets: list[list[set[int]]] = [[] for _ in layers]
    for x, _ in islice(examples.batches(BATCH_SIZE), _OVERLAP_BATCHES if layers else 0):
        model(x)
        for seen, layer in zip(sets, layers, strict=True):
            assert layer.active_mask is not None
            seen.append(set(layer.active_mask.any(0).nonzero()[:, 0].tolist()))
    shares = ([len(a & b) / len(a | b) if a | b else 1 for a, b in pairwise(seen)] for seen in sets)
    return [round(float(np.mean(share or [1])), 3) for share in shares]


def inputs_from(examples: Examples, batch_size: int, count: int) -> list[Tensor]:
    """Whole batches of different images, repeated only if the examples run out."""
    batches = [x for x, _ in islice(examples.batches(batch_size), count)]
    whole = [x for x in batches if len(x) == len(batches[0])]
    return list(islice(cycle(whole), count))


def time_models(
    dense: nn.Module,
    models: Mapping[str, nn.Module],
    examples: Examples,
    rounds: Mapping[int, int],
    backends: tuple[str, ...] = BACKENDS,
) -> dict[str, Seconds]:
    """Seconds on one thread, by batch size, then by `pytorch` or `model/backend`."""
    example = next(examples.batches(1))[0]
    candidates: dict[str, nn.Module] = {"pytorch": dense}
    for name, model in {"dense": dense, **models}.items():
        candidates |= {f"{name}/{b}": alsh.optimize(model, example, b) for b in backends}
    with threads(1):
        return {
            str(size): interleaved(candidates, inputs_from(examples, size, count + 1))
            for size, count in rounds.items()
        }
