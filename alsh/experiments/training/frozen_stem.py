"""Retraining that leaves the first convolution alone, and so can cache it or run it for inference."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from tqdm import tqdm

import alsh
from alsh._base import extension
from alsh.experiments.data.batches import Task
from alsh.experiments.errors import UserError
from alsh.experiments.training.sharing import layers_in_order

_BATCH = 64


@dataclass(frozen=True)
class FrozenStem:
    """What the modules before the second convolution make of each training image, unaugmented."""

    depth: int  # how many of the model's layers that is
    outputs: Tensor  # (images, height, width, channels), in float16 to halve the memory
    labels: Tensor

    def take(self, positions: NDArray[np.int64], device: torch.device) -> tuple[Tensor, Tensor]:
        rows = torch.from_numpy(positions)
        x = self.outputs[rows].to(device).float().permute(0, 3, 1, 2)
        return x, self.labels[rows].to(device)


class RunningStem:
    """Runs the frozen first block on each augmented batch, on the inference kernels if it can."""

    def __init__(self, model: nn.Module, task: Task, device: torch.device) -> None:
        block = _frozen_block(model)
        self.depth, self.examples = len(block), task.train
        self.block: nn.Module = block
        if device.type == "cpu" and extension.native is not None:
            example = next(task.train.batches(1))[0]
            self.block = alsh.optimize(block, example, kernels={"0": _kernel_for(block[0])})

    @torch.no_grad()
    def take(self, positions: NDArray[np.int64], device: torch.device) -> tuple[Tensor, Tensor]:
        x, labels = self.examples.take(positions, True, device)
        return self.block(x), labels


def _kernel_for(conv: Any) -> str:
    """By rule, since a kernel chosen by timing could differ after a resume, and the last digits too.

    A stride turns cells of pixels into channels, which are then enough to repay Winograd's transforms.
    """
    (side, width), (stride, across) = conv.kernel_size, conv.stride
    is_plain = (side, stride, conv.dilation, conv.groups) == (width, across, (1, 1), 1)
    return "winograd 8" if is_plain and stride > 2 and 2 < side / stride <= 5 else "direct"


def _frozen_block(model: nn.Module) -> nn.Sequential:
    layers = layers_in_order(model)
    places = [i for i, layer in enumerate(layers) if isinstance(layer, nn.Conv2d)]
    if len(places) < 2 or places[0] != 0:
        raise UserError(
            "retrain.freeze_first needs a Sequential model that begins with a convolution, "
            f"and has another; this {type(model).__name__} is not one"
        )
    return nn.Sequential(*layers[: places[1]]).requires_grad_(False)


_latest: dict[str, FrozenStem] = {}  # a study's runs share one stem, which can take gigabytes


def freeze_stem(model: nn.Module, task: Task, device: torch.device) -> FrozenStem:
    """Stop the gradients of the model's first block, and give that block's outputs."""
    stem = _frozen_block(model)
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
