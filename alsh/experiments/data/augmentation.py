"""Random crops, shifts and flips of whole batches, on the device that holds them.

The random numbers come from the CPU's generator, so a seed gives the same batch on any device.
"""

import math

import torch
from torch import Tensor

# The defaults of torchvision's RandomResizedCrop, which the thesis used.
_AREA, _RATIO, _TRIES = (0.08, 1.0), (3 / 4, 4 / 3), 10


def random_boxes(count: int, height: int, width: int) -> Tensor:
    """Top, left, height and width of each image's crop, distributed as RandomResizedCrop's are."""
    area = height * width * torch.empty(count, _TRIES).uniform_(*_AREA)
    ratio = torch.empty(count, _TRIES).uniform_(*map(math.log, _RATIO)).exp()
    tries = torch.stack([area / ratio, area * ratio], 2).sqrt().round()
    whole = torch.tensor([height, width])
    fits = ((tries > 0) & (tries <= whole)).all(2)
    central = whole.minimum(torch.tensor([width / _RATIO[0], height * _RATIO[1]]).round())
    found = fits.any(1, keepdim=True)
    sides = torch.where(found, tries[torch.arange(count), fits.byte().argmax(1)], central)
    spare = whole - sides
    corners = torch.where(found, torch.rand(count, 2) * (spare + 1), spare / 2).floor()
    return torch.cat([corners.minimum(spare), sides], 1)


def resized_crops(x: Tensor, boxes: Tensor, size: int) -> Tensor:
    """Each image's box at `size` pixels, with antialiased bilinear resampling."""
    top, left, height, width = boxes.to(x.device).T
    rows = _resampling(top, height, x.shape[2], size)
    columns = _resampling(left, width, x.shape[3], size)
    return rows[:, None] @ x.float() @ columns[:, None].mT


def _resampling(start: Tensor, length: Tensor, pixels: int, size: int) -> Tensor:
    """(images, size, pixels): the weight of each source pixel in each new one, along one axis."""
    length, device = length[:, None, None], start.device
    source = torch.arange(pixels, device=device) + 0.5 - start[:, None, None]
    centres = (torch.arange(size, device=device)[:, None] + 0.5) * length / size
    weights = (1 - (source - centres).abs() / (length / size).clamp(min=1)).clamp(min=0)
    weights = weights * ((source > 0) & (source < length))
    return weights / weights.sum(2, keepdim=True)


def random_shifts(x: Tensor, most: int) -> Tensor:
    """With mirrored edges. Slices of channels-last rows copy far faster than F.pad and indexing."""
    count, _, height, width = x.shape
    padded = x.permute(0, 2, 3, 1)
    for axis in (2, 1):
        first, last = (padded.narrow(axis, start, most).flip(axis) for start in (1, -most - 1))
        padded = torch.cat([first, padded, last], axis)
    corners = torch.randint(2 * most + 1, (2, count)).tolist()
    windows = zip(padded, *corners, strict=True)
    shifted = [image[top : top + height, left : left + width] for image, top, left in windows]
    return torch.stack(shifted).permute(0, 3, 1, 2)


def random_flips(x: Tensor) -> Tensor:
    flipped = (torch.rand(len(x)) < 0.5).nonzero()[:, 0].to(x.device)
    last = x.permute(0, 2, 3, 1)
    return last.index_copy(0, flipped, last.index_select(0, flipped).flip(2)).permute(0, 3, 1, 2)
