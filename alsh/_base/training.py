"""Minibatch Adam for small models whose data is in memory."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def minimise(
    parameters: Iterable[Any],
    loss: Callable[[Tensor], Tensor],
    rows: int,
    *,
    steps: int,
    lr: float,
    batch_size: int = 128,
    decay: bool = True,
    seed: int = 0,
) -> None:
    """`loss` gets each batch's row numbers. With `decay`, the rate falls linearly to zero."""
    optimizer = torch.optim.Adam(parameters, lr, fused=True)
    rates = [group["lr"] for group in optimizer.param_groups]
    generator = torch.Generator().manual_seed(seed)
    batches: list[Tensor] = []
    with torch.enable_grad():
        for step in range(steps):
            batches = batches or list(torch.randperm(rows, generator=generator).split(batch_size))
            for group, rate in zip(optimizer.param_groups, rates, strict=True):
                group["lr"] = rate * (1 - step / steps) if decay else rate
            value = loss(batches.pop(0))
            if not value.isfinite():
                raise ValueError(
                    f"the loss became {value.item()} at step {step + 1}; try a lower lr"
                )
            optimizer.zero_grad()
            value.backward()
            optimizer.step()
