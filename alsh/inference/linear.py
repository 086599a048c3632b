"""The first linear layer, reading only the weights of active channels."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh.nn.compact import Compact

_STREAMED_IMAGES = 4  # up to here, reading each image's rows beats a matrix product
_BLOCK_ELEMENTS = 2**21


class CompactLinear(nn.Module):
    """Keeps the weight transposed, so that each input's weights are one contiguous row."""

    rows: Tensor
    bias: Tensor

    def __init__(self, name: str, linear: nn.Linear) -> None:
        super().__init__()
        self.name = name
        self.in_features, self.out_features = linear.in_features, linear.out_features
        self.register_buffer("rows", linear.weight.detach().T.contiguous())
        zeros = self.rows.new_zeros(self.out_features)
        self.register_buffer("bias", zeros if linear.bias is None else linear.bias.detach())

    def forward(self, x: Compact) -> Tensor:
        images, _, positions = x.data.shape
        if x.total * positions != self.in_features:
            raise ValueError(
                f"{self.name} takes {self.in_features} features, and this input gives it "
                f"{x.total * positions}"
            )
        streamed = 0 < images <= _STREAMED_IMAGES and x.data.dtype == self.rows.dtype
        if x.channels is None or x.data.numel() == 0 or (x.per_image and not streamed):
            return torch.addmm(self.bias, x.expand().flatten(1), self.rows)
        within = torch.arange(positions, device=x.data.device)
        index, values = (x.channels[:, :, None] * positions + within).flatten(1), x.data.flatten(1)
        if streamed:
            return self._stream(index.expand(images, -1), values)
        out = self.bias.expand(images, -1)
        step = max(1, _BLOCK_ELEMENTS // self.out_features)
        for block, inputs in zip(index[0].split(step), values.split(step, 1), strict=True):
            out = torch.addmm(out, inputs, self.rows.index_select(0, block))
        return out

    def _stream(self, index: Tensor, values: Tensor) -> Tensor:
        # embedding_bag sums weighted rows without copying them, one bag to a thread.
        images, count = index.shape
        parts = torch.get_num_threads()
        starts = torch.arange(images * parts, device=index.device) * count // parts
        sums = F.embedding_bag(
            index.flatten(), self.rows, starts, mode="sum", per_sample_weights=values.flatten()
        )
        return sums.view(images, parts, -1).sum(1) + self.bias
