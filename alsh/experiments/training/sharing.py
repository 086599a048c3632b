"""Trains the experiments' sequential models on only their active channels (Algorithm 6)."""

from torch import Tensor, nn

from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d


class SharingActiveSets(nn.Module):
    """The outputs and parameter gradients of `model`, without the products with zero channels.

    Between its convolutions, `model.features` must keep a zero channel zero. The first `skipped`
    of its modules are left out, for inputs that have been through them already.
    """

    def __init__(self, model: nn.Module, skipped: int = 0) -> None:
        super().__init__()
        self.model, self.skipped = model, skipped

    def forward(self, images: Tensor) -> Tensor:
        layers = list(self.model.get_submodule("features").children())[self.skipped :]
        for i in range(len(layers) - 1):  # these commute, and pooling first is cheaper
            if isinstance(layers[i], nn.ReLU) and isinstance(layers[i + 1], nn.MaxPool2d):
                layers[i : i + 2] = layers[i + 1], layers[i]
        x = Compact.full(images)
        for layer in layers:
            if isinstance(layer, ALSHConv2d):
                x = layer.forward_compact(x)
            elif isinstance(layer, nn.Conv2d):
                x = Compact.full(layer(x.expand()))
            else:
                x = x.with_data(layer(x.data))
        return self.model.get_submodule("classifier")(x.expand().flatten(1))
