"""What differs between the kinds of `LSHLinear`."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from alsh.hashing.tables import Pairs


class Neurons(ABC):
    """A way to find a layer's active neurons. All state lies in the layer, whose keys it keeps."""

    def __init__(self, layer: Any) -> None:
        self.layer = layer

    @abstractmethod
    def attach(
        self,
        *,
        tables: int,
        bits: int | None,
        rank: int | None,
        projection: str,
        seed: int,
        top: int,
        learns: bool,
    ) -> None:
        """Checks the settings, and gives the layer its buffers."""

    @abstractmethod
    def remember(self, x: Tensor) -> None:
        """Notes inputs for the next rehash."""

    @abstractmethod
    def rehash(self, examples: Tensor | None) -> None: ...

    @abstractmethod
    def select(self, x: Tensor, count: int) -> Pairs: ...

    @abstractmethod
    def after_loading(self) -> None: ...

    @abstractmethod
    def macs(self) -> int:
        """Of finding one input's neurons."""

    @abstractmethod
    def settings(self) -> str:
        """For the layer's repr."""

    def forward(self, input: Tensor, labels: Tensor | None) -> Tensor:
        return self.layer._active_outputs(input, labels)

    def with_the_rest(self, x: Tensor, logits: Tensor) -> Tensor:
        """The logits for the loss, given those of the active neurons."""
        return logits

    def keep_count(self, count: int) -> None:
        self.layer.keep = count / self.layer.out_features
