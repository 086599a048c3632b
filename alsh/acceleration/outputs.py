"""Kinds of output: finding class scores, telling them from embeddings, and ready metrics."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh.graph.checking import tensors_in

_HEADS = ("fc", "head", "heads", "classifier")  # as torchvision, timm and transformers name them


def class_scores(output: Any) -> Any:
    """The `logits` of an output that has them, a tuple's only item, or else the output itself."""
    if isinstance(output, Mapping):
        return output.get("logits", output)
    if isinstance(output, tuple) and len(output) == 1:
        return output[0]
    return getattr(output, "logits", output)


def why_not_class_scores(model: nn.Module, scores: Tensor) -> str | None:
    """A sign that these (N, K) outputs are embeddings."""
    if ((scores.norm(dim=1) - 1).abs() < 1e-3).all() and ((scores.sum(1) - 1).abs() > 1e-3).any():
        return "each has length 1"
    heads = [layer for name, layer in model.named_children() if name in _HEADS]
    if heads and all(isinstance(layer, nn.Identity) for layer in heads):
        return "the model's head is nn.Identity"
    if getattr(model, "num_classes", None) == 0:
        return "the model has 0 classes"
    *_, last = None, *(m for m in model.modules() if isinstance(m, (nn.Conv2d, nn.Linear)))
    # SqueezeNet's scores are pooled channels too, but of a 1x1 layer with a bias.
    if isinstance(last, nn.Conv2d) and (last.kernel_size != (1, 1) or last.bias is None):
        if scores.min() >= 0 and ((scores.sum(1) - 1).abs() > 1e-3).any():
            return "they are pooled features, with no classifier after them"
    return None


def cosine(new: Any, original: Any) -> Tensor:
    """The cosine of each image's two embeddings, or 0 where that is negative."""
    ours, theirs = (
        _main_tensor(x, "image_embeds", "pooler_output").flatten(1).double()
        for x in (new, original)
    )
    return torch.where((ours == theirs).all(1), 1, F.cosine_similarity(ours, theirs).clamp(0, 1))


def pixels(new: Any, original: Any) -> Tensor:
    """The share of each image's pixels that keep their class. One channel is a mask."""
    ours, theirs = (_main_tensor(x, "logits", "out") for x in (new, original))
    if theirs.dim() != 4:
        raise ValueError(
            f"metric='pixels' needs scores of shape (N, classes, H, W), not {tuple(theirs.shape)}"
        )
    if theirs.shape[1] > 1:
        same = ours.argmax(1) == theirs.argmax(1)
    else:
        edge = 0.5 if theirs.min() >= 0 and theirs.max() <= 1 else 0  # probabilities, or logits
        same = (ours > edge) == (theirs > edge)
    return same.flatten(1).double().mean(1)


METRICS = {
    "cosine": (cosine, "the cosine of the embeddings"),
    "pixels": (pixels, "the share of the pixels that keep their class"),
}


def _main_tensor(output: Any, *keys: str) -> Tensor:
    named = [output.get(key) for key in keys] if isinstance(output, Mapping) else []
    return tensors_in([*named, output])[0]
