"""oneDNN's convolution of bytes, through PyTorch."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh.runtime.ops import Shape, Window


def prepared(
    weight: Tensor, scales: Tensor, bias: Tensor, window: Window, x: Shape
) -> Callable[[Tensor], Tensor]:
    """A function from unsigned bytes of that shape to scales * (bytes * weight) + bias."""
    geometry = (window.stride, window.before, window.dilation, 1)
    size = (x.images, x.channels, x.height, x.width)
    packed = torch.ops.onednn.qconv_prepack(weight, scales, 1.0, 0, *geometry, size)
    weights = (packed, scales, torch.zeros_like(scales, dtype=torch.int64), bias)
    return lambda given: torch.ops.onednn.qconv_pointwise(
        given, 1.0, 0, *weights, *geometry, 1.0, 0, torch.float32, "none", [], ""
    )


@cache
def gives_exact_sums() -> bool:
    """Whether this PyTorch has it, and it is right on this CPU with weights at their bound."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randint(256, (1, 64, 8, 8), generator=generator, dtype=torch.uint8)
    weight = torch.randint(-64, 65, (32, 64, 3, 3), generator=generator, dtype=torch.int8)
    x[:, :, :3], weight[0], weight[1] = 255, 64, -64
    ones = torch.ones(len(weight), dtype=torch.float32)
    try:
        sums = prepared(weight, ones, 0 * ones, Window((3, 3)), Shape.of(x.shape))(x)
    except (AttributeError, RuntimeError, NotImplementedError):
        return False
    return torch.equal(sums.double(), F.conv2d(x.double(), weight.double()))
