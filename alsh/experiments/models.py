"""torchvision's AlexNet and VGG-11 at any width, and the thesis's small MNIST model."""

from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path
from urllib.error import URLError

import torch
from torch import nn

from alsh.experiments.errors import UserError
from alsh.experiments.storage import load_weights_only

ACTIVATIONS = {
    "relu": nn.ReLU,
    "softshrink": nn.Softshrink,
    "hardshrink": nn.Hardshrink,
    "tanh": nn.Tanh,
}
_SIZES = {"alexnet": (32, 224), "vgg11": (32, 224), "mnistnet": (28,)}


@dataclass(frozen=True)
class ModelSpec:
    """At width 1 and 224 pixels, without BatchNorm, the state dict is torchvision's."""

    name: str
    size: int
    width: float = 1.0
    batchnorm: bool = False
    dropout: float = 0.5
    activation: str = "relu"
    weights: str | None = None

    def __post_init__(self) -> None:
        if self.name not in _SIZES:
            raise UserError(f"unknown model {self.name!r}; choose from {', '.join(_SIZES)}")
        if self.size not in _SIZES[self.name]:
            raise UserError(f"model.size of {self.name} must be one of {_SIZES[self.name]}")
        if self.activation not in ACTIVATIONS:
            raise UserError(f"model.activation must be one of {', '.join(ACTIVATIONS)}")
        if not self.width > 0:
            raise UserError(f"model.width must be above 0, not {self.width}")
        if not 0 <= self.dropout < 1:
            raise UserError(f"model.dropout must be in [0, 1), not {self.dropout}")

    @property
    def channels(self) -> int:
        return 1 if self.name == "mnistnet" else 3

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.width))


def build_model(spec: ModelSpec, classes: int) -> nn.Module:
    """A model with random weights, drawn from the global generator."""
    builder = {"alexnet": _alexnet, "vgg11": _vgg11, "mnistnet": _mnistnet}[spec.name]
    features, channels, side, head = builder(spec)
    parts: OrderedDict[str, nn.Module] = OrderedDict(features=nn.Sequential(*features))
    parts["flatten"] = nn.Flatten()
    parts["classifier"] = nn.Sequential(*_classifier(spec, head, channels * side**2, classes))
    return nn.Sequential(parts)


def load_pretrained(model: nn.Module, spec: ModelSpec) -> None:
    """Load weights into all but the last layer, whose classes differ, or into the convolutions."""
    if spec.weights is None:
        return
    if spec.weights == "imagenet":
        from torchvision.models import get_model_weights

        weights = get_model_weights(spec.name)["IMAGENET1K_V1"]
        try:
            state = weights.get_state_dict(progress=True, check_hash=True, weights_only=True)
        except URLError as error:
            raise UserError(
                f"cannot download {weights.url} ({error.reason}). Fetch it on another machine "
                "and pass model.weights=FILE"
            ) from error
    else:
        state = load_weights_only(Path(spec.weights))
    own = model.state_dict()
    has_classifier = isinstance(state, dict) and any(k.startswith("classifier.") for k in state)
    for key in list(own)[:-2] if has_classifier else [k for k in own if k.startswith("features.")]:
        given = state.get(key) if isinstance(state, dict) else None
        if not isinstance(given, torch.Tensor) or given.shape != own[key].shape:
            raise UserError(
                f"{spec.weights} does not fit this {spec.name}: it has no {key} "
                f"of shape {tuple(own[key].shape)}"
            )
        own[key] = given
    model.load_state_dict(own)


def convolution_names(model: nn.Module) -> list[str]:
    return [name for name, module in model.named_modules() if isinstance(module, nn.Conv2d)]


# Feature layers, their output channels and side, and the classifier's layout.
_Parts = tuple[list[nn.Module], int, int, str]


def _block(spec: ModelSpec, conv: nn.Conv2d) -> list[nn.Module]:
    norm = [nn.BatchNorm2d(conv.out_channels)] if spec.batchnorm else []
    return [conv, *norm, nn.ReLU(inplace=True)]


def _alexnet(spec: ModelSpec) -> _Parts:
    a, b, c, d = (spec.scaled(count) for count in (64, 192, 384, 256))
    small = spec.size == 32
    window = 2 if small else 3
    features = [
        *_block(spec, nn.Conv2d(3, a, 5, 2, 2) if small else nn.Conv2d(3, a, 11, 4, 2)),
        nn.MaxPool2d(window, 2),
        *_block(spec, nn.Conv2d(a, b, 5, padding=2)),
        nn.MaxPool2d(window, 2),
        *_block(spec, nn.Conv2d(b, c, 3, padding=1)),
        *_block(spec, nn.Conv2d(c, d, 3, padding=1)),
        *_block(spec, nn.Conv2d(d, d, 3, padding=1)),
        nn.MaxPool2d(window, 2),
    ]
    return features, d, 2 if small else 6, "DLRDLRL"


def _vgg11(spec: ModelSpec) -> _Parts:
    features: list[nn.Module] = []
    channels = 3
    for stage in ([64], [128], [256, 256], [512, 512], [512, 512]):
        for filters in map(spec.scaled, stage):
            conv = nn.Conv2d(channels, filters, 3, padding=1)
            if not spec.batchnorm:  # without either, the signal fades over eight layers
                nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
            features += _block(spec, conv)
            channels = filters
        features.append(nn.MaxPool2d(2, 2))
    return features, channels, spec.size // 32, "LRDLRDL"


def _mnistnet(spec: ModelSpec) -> _Parts:
    filters, activation = spec.scaled(32), ACTIVATIONS[spec.activation]
    features = [
        nn.Conv2d(1, filters, 3),
        activation(),
        nn.Conv2d(filters, filters, 3),
        activation(),
        nn.Conv2d(filters, filters, 3),
        nn.ReLU(),
        nn.MaxPool2d(2),
    ]
    return features, filters, 11, "DL"


def _classifier(spec: ModelSpec, layout: str, inputs: int, classes: int) -> list[nn.Module]:
    """`layout` spells the layers: Dropout, Linear and ReLU."""
    hidden = spec.scaled(4096 if spec.size == 224 else 1024)
    layers: list[nn.Module] = []
    for position, kind in enumerate(layout, start=1):
        if kind == "L":
            layers.append(nn.Linear(inputs, classes if position == len(layout) else hidden))
            inputs = hidden
        else:
            layers.append(nn.Dropout(spec.dropout) if kind == "D" else nn.ReLU(inplace=True))
    return layers
