"""Copies of a user's model that `accelerate` can edit, or that a saved file can fill."""

import torch
from torch import Tensor, nn

from alsh._base.ambient import CPU
from alsh.graph.calls import Call
from alsh.graph.copying import bake_weights, copy_model, unwrapped
from alsh.graph.folding import fold_quietly
from alsh.inference.optimized import Optimized
from alsh.inference.stand_in import weights_of


def cpu_copy(model: nn.Module) -> nn.Module:
    """A float32 copy on the CPU, in evaluation mode."""
    return copy_model(model).to(CPU, torch.float32).eval()


def folded_copy(model: nn.Module, example: Tensor | Call, same_padded: bool = True) -> nn.Module:
    """A `cpu_copy` with its norms folded and its convolutions channels-last.

    `optimize` runs the norms that stay. Without `same_padded`, those after a Conv2dSame do.
    """
    plain = cpu_copy(model)
    _unwrap_layers(plain)
    bake_weights(plain)
    folded = fold_quietly(plain, example, same_padded)[0].requires_grad_(False)
    for layer in folded.modules():
        if type(layer) is nn.Conv2d:
            layer.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    return folded


def blank_copy(model: nn.Module) -> nn.Module:
    """A `cpu_copy` without wrappers. Weights on the meta device get values that can be run."""
    if isinstance(model := unwrapped(model), Optimized):
        raise TypeError("load needs the original architecture, not an optimized model")
    blank = copy_model(model)
    generator = torch.Generator().manual_seed(0)
    _unwrap_layers(blank)
    for name, tensor in weights_of(blank).items():
        if tensor.is_meta:
            owner, _, key = name.rpartition(".")
            module, values = blank.get_submodule(owner), _runnable(tensor, generator)
            setattr(module, key, nn.Parameter(values) if key in module._parameters else values)
    return blank.to(CPU, torch.float32).eval()


def _unwrap_layers(model: nn.Module) -> None:
    """A compiled layer would hide from folding, so its file would not fit the plain model."""
    for module in list(model.modules()):
        module._modules.update({name: unwrapped(child) for name, child in module._modules.items()})


def _runnable(like: Tensor, generator: torch.Generator) -> Tensor:
    """Scales and variances near 1, and weights that keep a signal's size."""
    if not like.is_floating_point():
        return torch.zeros(like.shape, dtype=like.dtype)
    noise = torch.rand(like.shape, generator=generator, dtype=torch.float32)
    return noise + 0.5 if like.dim() < 2 else (noise - 0.5) * 2 * like[0].numel() ** -0.5
