"""Forwards of other packages that branch on a size, which no trace can follow, written without it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, fx, nn
from torch.nn import functional as F

from alsh.graph.known import full_name


def at_least(x: Any, side: int) -> Tensor:
    """Stretches a map to this many pixels each way, if it has fewer."""
    if isinstance(x, fx.Proxy):
        return x.tracer.create_proxy("call_function", at_least, (x, side), {})  # type: ignore[return-value]
    return F.adaptive_avg_pool2d(x, (max(side, x.shape[-2]), max(side, x.shape[-1])))


def _in_turn(names: str, module: nn.Module, x: Any) -> Any:
    for name in names.split():
        x = getattr(module, name)(x)
    return x


def _vgg_head(head: Any, x: Any) -> Any:
    return _in_turn("fc1 act1 drop fc2 act2", head, at_least(x, head.input_kernel_size))


# transformers' stems only check the number of channels, as their convolution does too.
_FORWARDS: dict[str, Callable[[Any, Any], Any]] = {
    "transformers.models.resnet.modeling_resnet.ResNetEmbeddings": partial(
        _in_turn, "embedder pooler"
    ),
    "transformers.models.regnet.modeling_regnet.RegNetEmbeddings": partial(_in_turn, "embedder"),
    "timm.models.vgg.ConvMlp": _vgg_head,
}


def known_forward(module: nn.Module) -> Callable[[Any], Any] | None:
    """For this very class. `optimize` compares what comes of it with the module's own."""
    forward = _FORWARDS.get(full_name(module))
    return forward and partial(forward, module)
