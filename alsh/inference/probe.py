"""An input with a photo's statistics, for timing kernels when the example is blank or noise.

How many activations are zero depends on the image. A blank one has too many, and a kernel that
skips them would win where it should not.
"""

import torch
from torch import Tensor

_LEAST_CORRELATION = 0.3  # of neighbouring pixels; photos have 0.8 or more, and noise none
_DISCS = 300


def like_a_photo(x: Tensor) -> Tensor:
    """`x` itself if it looks like one, or is no batch of images."""
    if x.dim() != 4 or not x.is_floating_point() or min(x.shape) == 0 or min(x.shape[2:]) < 8:
        return x
    first = x[0].float().nan_to_num(0, 0, 0)
    centred = first - first.mean((1, 2), keepdim=True)
    energy = float(centred.square().mean())
    blank = energy <= 1e-10 * float(first.square().mean())
    if (
        not blank
        and float((centred[..., 1:] * centred[..., :-1]).mean()) > _LEAST_CORRELATION * energy
    ):
        return x
    centre, spread = (0.0, 1.0) if blank else (float(first.mean()), energy**0.5)
    return torch.empty_like(x).copy_(_dead_leaves(*first.shape) * spread + centre)


def _dead_leaves(channels: int, height: int, width: int) -> Tensor:
    """Overlapping discs of all sizes, which have the edges and the spectrum of natural images."""
    generator = torch.Generator().manual_seed(0)
    made = {"dtype": torch.float32, "device": "cpu"}
    rows, columns = (torch.linspace(0, 1, side, **made) for side in (height, width))  # type: ignore[call-overload]
    places = torch.rand(_DISCS, 2, generator=generator, **made)  # type: ignore[call-overload]
    owner = torch.zeros(height, width, dtype=torch.long, device="cpu")
    for disc, (y, x) in enumerate(places.tolist(), start=1):
        owner[(rows[:, None] - y) ** 2 + (columns - x) ** 2 < 0.15 / disc] = disc
    colours = torch.randn(channels + 1, _DISCS + 1, generator=generator, **made)  # type: ignore[call-overload]
    grain = torch.randn(height, width, generator=generator, **made)  # type: ignore[call-overload]
    return (0.9 * colours[:1] + 0.35 * colours[1:])[:, owner] + 0.15 * grain
