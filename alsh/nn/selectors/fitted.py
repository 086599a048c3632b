"""What the selectors that learn from calibration data have in common."""

import torch
from torch import Tensor, nn

from alsh._base.checks import check_real
from alsh.graph.known import own_layer
from alsh.nn.compact import Compact
from alsh.nn.geometry import convolve
from alsh.nn.selectors.base import Selector, budget, top_filters


@own_layer
class FittedSelector(Selector):
    """Runs the `keep` share of filters with the best scores.

    A filter's response to an image is the RMS of its positive outputs times its gain: how strongly
    the model's output depends on that channel.
    """

    needs_calibration = True
    has_features = False
    gains: Tensor
    fitted: Tensor

    def __init__(self, *, keep: float = 0.5) -> None:
        super().__init__()
        check_real("keep", keep, 0, 1, "(]")
        self.keep = keep
        self.calibrating = False

    def attach(self, conv: nn.Conv2d, seed: int) -> None:
        self.register_buffer("gains", torch.ones(conv.out_channels))
        self.register_buffer("fitted", torch.tensor(False))

    def forward(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        if self.calibrating and not self.fitted:
            return torch.arange(conv.out_channels, device=x.data.device)[None]
        self.require_fitted()
        return top_filters(self.scores(conv, x), budget(self.keep, conv.out_channels))

    def fixed_scores(self, conv: nn.Conv2d) -> tuple[Tensor, int]:
        if torch.compiler.is_exporting():  # values are not known yet
            torch._assert_async(self.fitted, "the selector has seen no data")
        else:
            self.require_fitted()
        blank = Compact.full(conv.weight.new_zeros(1, conv.in_channels, 1, 1))
        return self.scores(conv, blank)[0], budget(self.keep, conv.out_channels)

    def require_fitted(self) -> None:
        if not self.fitted:
            raise RuntimeError(
                f"the {type(self).__name__} selector has seen no data: pass calibration= to "
                "alsh.convert, call alsh.calibrate, or load a state dict"
            )

    def responses(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        """(N, filters), by running all of them."""
        inputs = x.expand().to(conv.weight.dtype)  # under autocast they come in half precision
        return strength(convolve(conv, inputs, conv.weight, conv.bias)) * self.gains

    def features(self, x: Compact) -> Tensor:
        """What `fit` gets to know of each image."""
        return x.data.new_zeros(len(x.data), 0)

    def fit(self, features: Tensor, responses: Tensor) -> None:
        """Learn from float64 CPU tensors with one row per image."""

    def scores(self, conv: nn.Conv2d, x: Compact) -> Tensor:
        raise NotImplementedError


def strength(output: Tensor) -> Tensor:
    return output.relu().float().square().mean((2, 3)).sqrt()
