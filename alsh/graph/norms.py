"""Normalisation layers, and which of them are a fixed scale and shift for each channel."""

from typing import Any

import torch
from torch import nn

from alsh.graph.known import full_name

# By name, so that neither package is imported. Subclasses may do anything, and do not count.
_FROZEN = {"torchvision.ops.misc.FrozenBatchNorm2d"}
_WITH_ACTIVATION = {
    "timm.layers.norm_act.BatchNormAct2d",
    "timm.layers.norm_act.FrozenBatchNormAct2d",
}


def is_norm(module: nn.Module | None) -> bool:
    """Any kind, going by the names of its classes. A block that holds a convolution is none."""
    if module is None or any(isinstance(m, (nn.Conv2d, nn.Linear)) for m in module.modules()):
        return False
    return any("Norm" in kind.__name__ for kind in type(module).__mro__)


def has_activation(norm: nn.Module) -> bool:
    """Whether its `drop` and `act` modules follow the normalisation."""
    return full_name(norm) in _WITH_ACTIVATION


def as_batchnorm(module: Any) -> nn.BatchNorm2d | None:
    """A plain layer with the same statistics, if `module` is known to apply fixed ones."""
    frozen = full_name(module) in _FROZEN or has_activation(module)
    if not frozen and type(module) not in (nn.BatchNorm2d, nn.SyncBatchNorm):
        return None
    by_batch = module.training and isinstance(module, nn.modules.batchnorm._BatchNorm)
    if by_batch or module.running_mean is None or module.running_var is None:
        return None
    if type(module) is nn.BatchNorm2d:
        return module
    mean = module.running_mean
    norm = nn.BatchNorm2d(len(mean), module.eps, device=mean.device, dtype=mean.dtype)
    stored = {**module._buffers, **module._parameters}  # while tracing, attributes are proxies
    with torch.no_grad():
        for name in ("weight", "bias", "running_mean", "running_var"):
            if stored[name] is not None:
                getattr(norm, name).copy_(stored[name])
    return norm.eval().requires_grad_(False)
