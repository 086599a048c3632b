"""Retraining that leaves the first convolution alone, and so computes its outputs only once."""

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from tqdm import tqdm

from alsh.experiments.data.batches import Task

_BATCH = 64


@dataclass(frozen=True)
class FrozenStem:
    """What the modules before the second convolution make of each training image, unaugmented."""

    depth: int  # how many modules of `features` that is
    outputs: Tensor  # (images, height, width, channels), in float16 to halve the memory
    labels: Tensor

    def take(self, positions: NDArray[np.int64], device: torch.device) -> tuple[Tensor, Tensor]:
        rows = torch.from_numpy(positions)
        x = self.outputs[rows].to(device).float().permute(0, 3, 1, 2)
        return x, self.labels[rows].to(device)


_latest: dict[str, FrozenStem] = {}  # a study's runs share one stem, which can take gigabytes


def freeze_stem(model: nn.Module, task: Task, device: torch.device) -> FrozenStem:
    """Stop the gradients of the model's first block, and give that block's outputs."""
    modules = list(model.get_submodule("features").children())
    depth = [i for i, module in enumerate(modules) if isinstance(module, nn.Conv2d)][1]
    stem = nn.Sequential(*modules[:depth]).requires_grad_(False)
    digest = hashlib.sha256(repr((stem, task.digest, task.train.preprocessing)).encode())
    for values in (task.train.rows, *(p.cpu().numpy() for p in stem.parameters())):
        digest.update(values.tobytes())
    key = digest.hexdigest()
    if key not in _latest:
        _latest.clear()
        _latest[key] = _run_stem(stem.to(device), task, device)
    return _latest[key]


def _run_stem(stem: nn.Sequential, task: Task, device: torch.device) -> FrozenStem:
    train = task.train
    shape = stem(next(train.batches(1))[0].to(device)).permute(0, 2, 3, 1).shape[1:]
    outputs = torch.empty(len(train), *shape, dtype=torch.float16)
    parts = tqdm(outputs.split(_BATCH), "first layer", disable=None)
    for part, (x, _) in zip(parts, train.batches(_BATCH), strict=True):
        part.copy_(stem(x.to(device)).permute(0, 2, 3, 1))
    return FrozenStem(len(stem), outputs, torch.from_numpy(train.split.labels[train.rows]))
