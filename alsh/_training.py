"""Minibatch Adam for small models whose data is in memory."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn


def minimise(
    parameters: Iterable[nn.Parameter],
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
    generator = torch.Generator().manual_seed(seed)
    batches: list[Tensor] = []
    with torch.enable_grad():
        for step in range(steps):
            batches = batches or list(torch.randperm(rows, generator=generator).split(batch_size))
            optimizer.param_groups[0]["lr"] = lr * (1 - step / steps) if decay else lr
            value = loss(batches.pop(0))
            if not value.isfinite():
                raise ValueError(
                    f"the loss became {value.item()} at step {step + 1}; try a lower lr"
                )
            optimizer.zero_grad()
            value.backward()
            optimizer.step()
