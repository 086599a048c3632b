"""Optimiser, learning rate and loss."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh._base import extension
from alsh._base.checks import check_choice, check_int, check_real
from alsh._base.moved import old_names
from alsh.experiments.training.sharing import SharingActiveSets
from alsh.experiments.training.winograd import WinogradConvolutions

_TEMPERATURE = 4.0
_WARM_UP_SHARE = 0.2


@dataclass(frozen=True)
class OptimizerRecipe:
    """The keys of `baseline` or `retrain` in the config, and the optimiser and loss that they give."""

    optimizer: str
    lr: float
    decay: str
    batch_size: int
    momentum: float
    weight_decay: float
    label_smoothing: float
    clip: float | None
    distillation: float
    precision: str
    epoch_images: int | None
    warmup_steps: int = 0
    decay_epochs: int = 30  # section 5.3.2
    freeze_first: bool = False
    cache_first: bool = True

    def __post_init__(self) -> None:
        choices = {
            "optimizer": ("sgd", "adam"),
            "decay": ("triangle", "linear", "step", "none"),
            "precision": ("auto", "fp32", "bf16"),
        }
        for name, valid in choices.items():
            check_choice(name, getattr(self, name), valid)
        for name in ("lr", "clip", "epoch_images"):
            if name == "lr" or getattr(self, name) is not None:
                check_real(name, getattr(self, name), 0)
        check_int("warmup_steps", self.warmup_steps, 0)
        check_int("decay_epochs", self.decay_epochs, 1)
        check_int("batch_size", self.batch_size, 1)
        for name in ("momentum", "weight_decay", "label_smoothing", "distillation"):
            check_real(name, getattr(self, name), 0, 1, "[]")
        if not (self.cache_first or self.freeze_first):
            raise ValueError("cache_first=false is about a frozen layer; set freeze_first=true too")

    def make_optimizer(self, model: nn.Module) -> torch.optim.Optimizer:
        shared: dict[str, Any] = {"lr": self.lr, "weight_decay": self.weight_decay, "fused": True}
        optimizer: torch.optim.Optimizer
        if self.optimizer == "adam":
            optimizer = torch.optim.AdamW(model.parameters(), **shared)
        else:
            optimizer = torch.optim.SGD(model.parameters(), momentum=self.momentum, **shared)
        # On a CPU, the fused step copies each channels-last tensor to PyTorch's usual order and back,
        # which takes longer than the step. So it is shown the axes in the order that they have.
        last = [p for p in model.parameters() if p.ndim == 4 and p.is_cpu and not p.is_contiguous()]
        optimizer.register_step_pre_hook(partial(_swap_order, (0, 2, 3, 1), last))
        optimizer.register_step_post_hook(partial(_swap_order, (0, 3, 1, 2), last))
        return optimizer

    def rate(self, step: int, settled: float | None, final_epochs: int) -> float:
        """`settled` counts epochs since the last replacement, and is None until then."""
        return self._decayed(settled, final_epochs) * min(1, (step + 1) / (self.warmup_steps + 1))

    def _decayed(self, settled: float | None, final_epochs: int) -> float:
        if settled is None or self.decay == "none":
            return self.lr
        if self.decay == "step":
            return self.lr * 0.1 ** (settled // self.decay_epochs)
        progress = settled / final_epochs
        if self.decay == "linear":
            return self.lr * (1 - progress)
        return self.lr * min(progress / _WARM_UP_SHARE, (1 - progress) / (1 - _WARM_UP_SHARE))

    def loss(self, logits: Tensor, labels: Tensor, teacher_logits: Tensor | None) -> Tensor:
        hard = F.cross_entropy(logits, labels, label_smoothing=self.label_smoothing)
        if teacher_logits is None:
            return hard
        ours, theirs = (F.log_softmax(z / _TEMPERATURE, 1) for z in (logits, teacher_logits))
        soft = F.kl_div(ours, theirs, log_target=True, reduction="batchmean") * _TEMPERATURE**2
        return (1 - self.distillation) * hard + self.distillation * soft

    def uses_bf16(self, device: torch.device) -> bool:
        if self.precision != "auto":
            return self.precision == "bf16"
        if device.type == "cuda":
            return torch.cuda.is_bf16_supported(including_emulation=False)
        # Our kernels beat PyTorch's bf16, with AMX too. Emulated bf16 is slower than fp32.
        lacks_ours = device.type == "cpu" and extension.native is None
        return lacks_ours and torch.cpu._is_avx512_bf16_supported()

    def uses_winograd(self, device: torch.device) -> bool:
        return self.precision == "auto" and extension.native is not None and device.type == "cpu"

    def network(self, model: nn.Module, device: torch.device, skipped: int = 0) -> nn.Module:
        """What runs `model` in training, from the layer after the first `skipped`."""
        fused, bf16 = self.uses_winograd(device), self.uses_bf16(device)
        return SharingActiveSets(model, skipped, fused, bf16)

    def arithmetic(self, device: torch.device) -> AbstractContextManager[Any]:
        """The context of a forward pass that does not go through `network`."""
        if self.uses_winograd(device):
            return WinogradConvolutions()
        return torch.autocast(device.type, torch.bfloat16, self.uses_bf16(device))


def _swap_order(
    order: tuple[int, ...], weights: list[nn.Parameter], optimizer: Any, *_: Any
) -> None:
    for weight in weights:
        for tensor in (weight, weight.grad, *optimizer.state.get(weight, {}).values()):
            if isinstance(tensor, Tensor) and tensor.ndim == 4:
                tensor.data = tensor.data.permute(order)


__getattr__ = old_names(__name__)
