"""A linear layer that skips the weights of inactive channels, and of zeros in a small batch."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from alsh._base.ambient import uses_onednn
from alsh.graph.known import own_layer
from alsh.nn.compact import Compact

_STREAMED_IMAGES = 2  # up to here, reading each image's rows beats a matrix product
_STREAMED_WEIGHTS = 2**18  # from here, memory traffic costs more than finding the non-zeros
_BLOCK_ELEMENTS = 2**21


@own_layer
class CompactLinear(nn.Module):
    """A linear layer that takes compact activations.

    Keeps the weight transposed, so that each input's weights are one contiguous row.
    """

    rows: Tensor
    bias: Tensor

    def __init__(self, name: str, linear: nn.Linear) -> None:
        super().__init__()
        self.name = name
        self.out_features, self.in_features = linear.weight.shape
        self.register_buffer("rows", linear.weight.detach().T.contiguous())
        zeros = self.rows.new_zeros(self.out_features)
        self.register_buffer("bias", zeros if linear.bias is None else linear.bias.detach())

    def forward(self, x: Tensor | Compact) -> Tensor:
        if isinstance(x, Tensor) and x.dim() != 2:  # as after squeeze(), at another batch size
            return self.forward(x.reshape(-1, x.shape[-1])).view(*x.shape[:-1], self.out_features)
        x = Compact.full(x[:, :, None]) if isinstance(x, Tensor) else x
        images, _, positions = x.data.shape
        if x.total * positions != self.in_features:
            raise ValueError(
                f"{self.name} takes {self.in_features} features, and this input gives it "
                f"{x.total * positions}"
            )
        streamed = (
            0 < images <= _STREAMED_IMAGES
            and self.rows.numel() >= _STREAMED_WEIGHTS
            and x.data.is_cpu
            and x.data.dtype == self.rows.dtype
        )
        if streamed:
            return self._stream(x.expand().flatten(1))
        if x.channels is None or x.per_image:
            return _product(x.expand().flatten(1), self.rows) + self.bias
        within = torch.arange(positions, device=x.data.device)
        index = (x.channels[0, :, None] * positions + within).flatten()
        out = self.bias.expand(images, -1)
        step = max(1, _BLOCK_ELEMENTS // self.out_features)
        for block, inputs in zip(index.split(step), x.data.flatten(1).split(step, 1), strict=True):
            out = out + _product(inputs, self.rows.index_select(0, block))
        return out

    def _stream(self, x: Tensor) -> Tensor:
        # embedding_bag sums weighted rows without copying them, one bag to a thread.
        parts = torch.get_num_threads()
        out = []
        for values in x:
            index = values.nonzero()[:, 0]
            starts = torch.arange(parts) * len(index) // parts
            sums = F.embedding_bag(
                index, self.rows, starts, mode="sum", per_sample_weights=values[index]
            )
            out.append(sums.sum(0))
        return torch.stack(out) + self.bias


def _product(x: Tensor, rows: Tensor) -> Tensor:
    """Through oneDNN where possible, like the convolutions: MKL is slower on AMD processors."""
    suits = x.is_cpu and x.dtype == rows.dtype == torch.float32 and len(x) * rows.numel() > 2**22
    if suits and uses_onednn() and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        return torch.ops.mkldnn._linear_pointwise(x.contiguous(), rows.T, None, "none", [], "")
    return x @ rows
