"""Ways to notice that a layer's weights have changed, also where PyTorch counts no change."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from alsh._base import extension
from alsh.hashing.blocks import gaussian

CHECKSUMS = 64
_SPOT_ROWS, _ROWS_AT_ONCE = 32, 4096
_TOLERANCE = 1e-5  # of a typical value, and a little above float32's rounding
_PLAIN_BIAS = 100.0
NATIVE_TYPES = (torch.float32, torch.bfloat16, torch.float16)


def for_the_kernel(weight: Tensor) -> dict[str, Any] | None:
    """The arguments with which native code reads this weight, if it can."""
    is_readable = weight.is_cpu and weight.is_contiguous() and weight.dtype in NATIVE_TYPES
    if extension.native is None or not is_readable:
        return None
    array = weight.detach() if weight.element_size() == 4 else weight.detach().view(torch.int16)
    return {"weight": array.numpy(), "type": str(weight.dtype).removeprefix("torch.")}


class Fingerprints:
    """Each row's product with a fixed vector, and its bias. Taking them reads the weights once."""

    def __init__(self, layer: nn.Linear) -> None:
        features = layer.weight.shape[1]
        noise = gaussian(np.random.default_rng(0), 1, features)[0]
        self.vector = noise.to(layer.weight.device, torch.float32) / features**0.5
        self.bias = None if layer.bias is None else layer.bias.detach().clone()
        self._keep(self._of(layer.weight))

    def are_finite(self) -> bool:
        """A bias of minus infinity only masks its output."""
        has_sound_bias = self.bias is None or bool((self.bias < torch.inf).all())
        return has_sound_bias and bool(self.products.isfinite().all())

    def suit(self, layer: nn.Linear) -> bool:
        """Whether they can be compared with its weights at all."""
        weight, vector = layer.weight, self.vector
        same_rows = (weight.shape[1], weight.device) == (len(vector), vector.device)
        return same_rows and (layer.bias is None) == (self.bias is None)

    def spot_check(self, layer: nn.Linear) -> Callable[[], bool]:
        """A function that compares every bias and a few rows, which are others at each call."""
        tensors = [layer.weight, self.vector, self.products, layer.bias, self.bias]
        parts: list[Any] = [x.detach() for x in tensors if x is not None]
        if in_numpy := all(x.is_cpu and x.dtype == torch.float32 for x in parts):
            parts = [x.numpy() for x in parts]  # whose calls take a fraction of the time
        weight, vector, products, *biases = parts
        step, turns, tolerance = max(1, len(weight) // _SPOT_ROWS), count(), self.tolerance

        def agrees() -> bool:
            some = slice(next(turns) % step, None, step)
            if biases and not (biases[0] == biases[1]).all():
                return False
            rows = weight[some] if in_numpy else weight[some].float()
            return bool(abs((rows * vector).sum(1) - products[some]).max() <= tolerance)

        return agrees

    def update(self, layer: nn.Linear) -> Tensor:
        """Takes those of the rows that are new or have changed, and returns their numbers."""
        now = self._of(layer.weight)
        shared = slice(min(len(now), len(self.products)))
        same = torch.zeros_like(now, dtype=torch.bool)
        same[shared] = (now[shared] - self.products[shared]).abs_() <= self.tolerance
        if self.bias is not None:
            same[shared] &= self.bias[shared] == layer.bias[shared]
            self.bias = layer.bias.detach().clone()
        # The others keep their old ones, so that changes below the tolerance add up.
        now[shared] = self.products[shared].where(same[shared], now[shared])
        self._keep(now)
        return (~same).nonzero()[:, 0]

    def _keep(self, products: Tensor) -> None:
        sizes = products[:: max(1, len(products) // 256)].abs().nan_to_num(0, 0)
        self.products, self.tolerance = products, _TOLERANCE * float(sizes.median())

    def _of(self, weight: Tensor) -> Tensor:
        if (arguments := for_the_kernel(weight)) is None:
            return _row_products(weight.detach(), self.vector)
        products = np.empty(len(weight), np.float32)
        extension.call("row_products", vector=self.vector.numpy(), products=products, **arguments)
        return torch.from_numpy(products)


def _row_products(weight: Tensor, vector: Tensor) -> Tensor:
    return torch.cat([part.float() @ vector for part in weight.split(_ROWS_AT_ONCE)])


def checksums(layer: nn.Linear) -> Tensor:
    """A few sums that any change of the weights moves, to be stored with the codes."""
    weight = layer.weight
    waves = torch.arange(max(weight.shape), dtype=torch.float32, device=weight.device).cos()
    sums = _row_products(weight, waves[: weight.shape[1]])
    if layer.bias is not None:
        bias = layer.bias.float().masked_fill(layer.bias == -torch.inf, -7)
        # A mask such as -1e9 would drown all else.
        sums += bias.where(bias.abs() <= _PLAIN_BIAS, bias.sign() * bias.abs().log())
    padded = nn.functional.pad(sums * waves[: len(sums)], (0, -len(sums) % CHECKSUMS))
    return padded.view(-1, CHECKSUMS).sum(0)


def checksums_agree(layer: nn.Linear, stored: Tensor) -> bool:
    """Each has its own tolerance, so that one huge row does not hide the others' changes."""
    sizes = (sums := checksums(layer)).abs()
    return bool(((sums - stored).abs() <= _TOLERANCE * (sizes + 4 * sizes.median())).all())
