"""Activations that hold only their active channels."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Compact:
    """A batch's active channels, with their places among all.

    `data` is (N, k, ...). `channels` says which k of `total` these are, in rising order.

    It has one row for the whole batch or one per image. None means that all are present.
    """

    data: Tensor
    channels: Tensor | None
    total: int

    @classmethod
    def full(cls, x: Tensor) -> "Compact":
        return cls(x, None, x.shape[1])

    @property
    def per_image(self) -> bool:
        return self.channels is not None and len(self.channels) > 1

    def with_data(self, data: Tensor) -> "Compact":
        return Compact(data, self.channels, self.total)

    def expand(self) -> Tensor:
        """Put each channel in its place, with zeros between."""
        if self.channels is None or self.channels.shape[1] == self.total:
            return self.data
        # Channels that are last in memory stay last.
        last = self.data.dim() == 4 and self.data.stride(1) == 1
        data, axis = (self.data.permute(0, 2, 3, 1), 3) if last else (self.data, 1)
        shape, index_shape = list(data.shape), [len(self.channels)] + [1] * (data.dim() - 1)
        shape[axis], index_shape[axis] = self.total, self.channels.shape[1]
        index = self.channels.view(index_shape).expand_as(data)
        full = data.new_zeros(shape).scatter_(axis, index, data)
        return full.permute(0, 3, 1, 2) if last else full

    def select_from(self, weight: Tensor, filters: Tensor | None = None) -> Tensor:
        """The input channels of (M, total, ...) `weight` that match a batch's shared channels."""
        return gather_weight(weight, filters, None if self.channels is None else self.channels[0])


def fill_channels(x: Tensor, places: Tensor) -> Tensor:
    """Channel i of the result is channel `places[i]` of `x`, or zero if that is past its last."""
    return torch.cat([x, torch.zeros_like(x[:, :1])], 1).index_select(1, places)


def as_mask(channels: Tensor, total: int) -> Tensor:
    mask = torch.zeros(len(channels), total, dtype=torch.bool, device=channels.device)
    return mask.scatter_(1, channels, True)


def gather_weight(weight: Tensor, filters: Tensor | None, channels: Tensor | None) -> Tensor:
    """Some filters and input channels of a convolution's weight, in the same memory format."""
    last = weight.stride(1) == 1 and weight.stride(3) == weight.shape[1]
    weight = weight.permute(0, 2, 3, 1) if last else weight
    if filters is not None and len(filters) < len(weight):
        weight = weight.index_select(0, filters)
    if channels is not None and not last:
        weight = weight.index_select(1, channels)
    elif channels is not None and len(channels) < weight.shape[3]:
        weight = weight.gather(3, channels.expand(*weight.shape[:3], -1))
    return weight.permute(0, 3, 1, 2) if last else weight
