"""Every time that `accelerate` measures. The search takes a clock, so a test can give it other times."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from alsh.acceleration import costs, precision
from alsh.inference.optimized import Optimized
from alsh.inference.recording import LayerSummary
from alsh.runtime.kernel_names import Kernel


class Clock:
    """Times layers and models on this machine, at batch 1."""

    def layers(self, images: list[Tensor], *models: Optimized) -> list[dict[str, LayerSummary]]:
        """For each model, its layers by name."""
        return costs.layer_times(images, *models)

    def hashed(
        self, fast: Optimized, x: Tensor, names: list[str]
    ) -> dict[tuple[str, costs.Hashing], float]:
        """Each layer's time with each hashing, as a share of its exact time."""
        return costs.hashed_times(fast, x, names)

    def integers(
        self, fast: Optimized, source: nn.Module, x: Tensor
    ) -> dict[tuple[str, Kernel], float]:
        """The same with each integer kernel that is worth timing."""
        return precision.integer_shares(fast, source, x)

    def race(
        self, models: Mapping[str, Callable[[Tensor], Any]], images: list[Tensor]
    ) -> dict[str, float]:
        """Each model's seconds for an image."""
        return costs.race(models, images)

    def pytorch_share(self, fast: Optimized, images: list[Tensor]) -> float:
        """Of the model's time: what it spends outside our kernels."""
        return costs.pytorch_share(fast, images)
