"""Accuracy, loss, share of filters kept and bucket use over a set of examples."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh.conversion.convert import alsh_layers
from alsh.experiments.data.batches import Examples
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d
from alsh.nn.selectors.calibrated import Calibrated
from alsh.nn.selectors.voting import VotingSelector

BATCH_SIZE = 64  # the thesis's; it matters to selectors that choose for a whole batch


@dataclass(frozen=True)
class Scores:
    """What one pass over some examples measured."""

    accuracy: float  # percent
    loss: float
    kept: dict[str, float]
    buckets: dict[str, list[int]]  # queries per bucket of each layer's first table, first batch
    images: int = 0


@torch.no_grad()
def evaluate(
    model: nn.Module,
    examples: Examples,
    batch_size: int = BATCH_SIZE,
    confusion: Tensor | None = None,
    through: nn.Module | None = None,
) -> Scores:
    """`confusion[true, predicted]` gains the count of each such pair.

    `through` is a quicker way to run the model's own layers.
    """
    model.eval()
    device = next(chain(model.parameters(), model.buffers())).device
    names = {layer: name for name, layer in alsh_layers(model).items()}
    kept: dict[str, float] = defaultdict(float)
    buckets: dict[str, list[int]] = {}

    def watch(_: nn.Module, args: tuple[ALSHConv2d, Compact], active: Tensor) -> None:
        layer, x = args
        if (name := names.get(layer)) is None:
            return
        kept[name] += active.shape[1] / layer.out_channels * len(x.data) / len(examples)
        if name not in buckets and (counts := bucket_counts(layer, x.expand())) is not None:
            buckets[name] = counts[0].tolist()

    hooks = [layer.selector.register_forward_hook(watch) for layer in names]
    correct = loss = 0.0
    try:
        for x, y in examples.batches(batch_size):
            logits = (model if through is None else through)(x.to(device)).cpu()
            correct += float((logits.argmax(1) == y).sum())
            if confusion is not None:
                confusion.index_put_((y, logits.argmax(1)), torch.ones_like(y), accumulate=True)
            loss += float(F.cross_entropy(logits, y, reduction="sum"))
    finally:
        for hook in hooks:
            hook.remove()
    shares = {name: round(share, 4) for name, share in kept.items()}
    return Scores(
        100 * correct / len(examples), loss / len(examples), shares, buckets, len(examples)
    )


def bucket_counts(layer: ALSHConv2d, x: Tensor) -> Tensor | None:
    """Queries per table and bucket; None for a selector that does not hash."""
    selector = layer.selector
    if isinstance(selector, VotingSelector):
        return selector.count_votes(layer, Compact.full(x))
    if isinstance(selector, Calibrated):
        return F.one_hot(
            selector.buckets(selector.features(Compact.full(x))), 2**selector.bits
        ).sum(0)
    return None


def on_images(count: int | None) -> str:
    """What follows an accuracy. Older records lack the count."""
    return f" on {count} image{'s' * (count != 1)}" if count else ""
