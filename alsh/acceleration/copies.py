"""Finds the images that are copies or near copies of each other, such as the frames of one clip.

They are compared as small thumbnails, also mirrored. A chain of close images is one group.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

_SIDE = 8
_SAME = 0.99  # the correlation of two thumbnails
_SAME_DIFFERENCE = 0.9  # the same, once the mean of all is removed: what they share is no likeness
_ROWS_AT_ONCE = 1024


def copy_groups(images: list[Tensor]) -> list[int]:
    """A number for each (C, H, W) image, which is the same within a group."""
    small = torch.stack([F.adaptive_avg_pool2d(image.float(), _SIDE) for image in images])
    small = small - small.mean((2, 3), keepdim=True)
    plain, mirrored = (F.normalize(x.flatten(1), eps=1e-5) for x in (small, small.flip(3)))
    views = [(plain, plain, _SAME), (mirrored, plain, _SAME)]
    own, own_mirrored = (F.normalize(x - x.mean(0)) for x in (plain, mirrored))
    views += [(own, own, _SAME_DIFFERENCE), (own_mirrored, own, _SAME_DIFFERENCE)]

    def close(rows: Tensor, columns: Tensor) -> Tensor:
        found = (torch.cdist(a[rows], b[columns]) ** 2 < 2 - 2 * least for a, b, least in views)
        return torch.stack(list(found)).any(0)

    groups = torch.arange(len(images))
    counts = torch.cat([close(rows, groups).sum(1) for rows in groups.split(_ROWS_AT_ONCE)])
    waiting = groups[counts > 1]
    while len(waiting):
        first, newest, waiting = int(waiting[0]), waiting[:1], waiting[1:]
        while len(newest) and len(waiting):
            parts = [close(rows, waiting).any(0) for rows in newest.split(_ROWS_AT_ONCE)]
            reached = torch.stack(parts).any(0)
            newest, waiting = waiting[reached], waiting[~reached]
            groups[newest] = first
    return groups.tolist()
