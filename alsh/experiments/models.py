"""torchvision's AlexNet and VGG-11 at any width, the thesis's small MNIST model, or a user's own."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import nn

from alsh.experiments.data.batches import Preprocessing
from alsh.experiments.errors import UserError
from alsh.experiments.own_code import TARGET, instantiate, keywords_of
from alsh.experiments.own_models import build_own_model, weights_for
from alsh.experiments.weights import State, imagenet_weights, layer_names, misfit, read_weights
from alsh.nn.conv import why_unsupported

ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "relu": nn.ReLU,
    "softshrink": nn.Softshrink,
    "hardshrink": nn.Hardshrink,
    "tanh": nn.Tanh,
}
_SIZES = {"alexnet": (32, 128, 224), "vgg11": (32, 224), "mnistnet": (28,)}


@dataclass(frozen=True)
class ModelSpec:
    """The keys of `model` in the config, from which a network is built.

    At width 1 and 224 pixels, without BatchNorm, the state dict is torchvision's.
    """

    name: str
    size: int
    width: float = 1.0
    batchnorm: bool = False
    dropout: float = 0.5
    activation: str | dict[str, Any] = field(default="relu", hash=False)  # a name, or a target
    weights: str | None = None
    threshold: float = 0.5  # of hardshrink
    grey_mean: float = 0.1307  # these two normalise a single channel
    grey_deviation: float = 0.3081
    own: dict[str, Any] | None = field(default=None, hash=False)  # a target, and its arguments

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "ModelSpec":
        """From the keys of `model`. With a `_target_`, all but three of them are its arguments."""
        if TARGET not in settings:
            return cls(**settings)
        own = dict(settings)
        return cls(own.pop("name"), own.pop("size"), weights=own.pop("weights"), own=own)

    def settings(self) -> dict[str, Any]:
        """The inverse of `of`."""
        if self.own:
            return {"name": self.name, "size": self.size, "weights": self.weights, **self.own}
        return {key: value for key, value in asdict(self).items() if key != "own"}

    def __post_init__(self) -> None:
        if self.own:
            if self.size < 1:
                raise UserError(f"model.size must be at least 1, not {self.size}")
            return
        if self.name not in _SIZES:
            raise UserError(f"unknown model {self.name!r}; choose from {', '.join(_SIZES)}")
        if self.size not in _SIZES[self.name]:
            raise UserError(f"model.size of {self.name} must be one of {_SIZES[self.name]}")
        is_own = isinstance(self.activation, dict) and TARGET in self.activation
        if not is_own and str(self.activation) not in ACTIVATIONS:
            raise UserError(
                f"model.activation must be one of {', '.join(ACTIVATIONS)}, or have a {TARGET}"
            )
        if not self.width > 0:
            raise UserError(f"model.width must be above 0, not {self.width}")
        if not 0 <= self.dropout < 1:
            raise UserError(f"model.dropout must be in [0, 1), not {self.dropout}")
        for name in ("threshold", "grey_deviation"):
            if not getattr(self, name) > 0:
                raise UserError(f"model.{name} must be above 0, not {getattr(self, name)}")

    def preprocessing(self, flip: bool, shift: int) -> Preprocessing:
        grey = self.grey_mean, self.grey_deviation
        return Preprocessing(self.size, self.channels, flip, shift, grey)

    @property
    def channels(self) -> int:
        return 1 if self.name == "mnistnet" else 3

    @property
    def input_shape(self) -> tuple[int, int, int]:
        return self.channels, self.size, self.size

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.width))

    @property
    def activation_name(self) -> str:
        if isinstance(self.activation, str):
            return self.activation
        return self.activation.get("name") or self.activation[TARGET]

    def make_activation(self, inplace: bool = True) -> nn.Module:
        if isinstance(self.activation, dict):
            return instantiate(_unnamed(self.activation), nn.Module)
        if self.activation == "hardshrink":
            return nn.Hardshrink(self.threshold)
        return nn.ReLU(inplace) if self.activation == "relu" else ACTIVATIONS[self.activation]()


def _unnamed(activation: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in activation.items() if key != "name"}


def build_model(spec: ModelSpec, classes: int) -> nn.Module:
    """A model with random weights, drawn from the global generator."""
    if spec.own:
        own = dict(spec.own)
        if "activation" in own and "activation" not in keywords_of(own[TARGET]):
            raise UserError(f"{own[TARGET]} takes no argument `activation`")
        if isinstance(own.get("activation"), dict):
            own["activation"] = _unnamed(own["activation"])
        return build_own_model(own, classes)
    builder = {"alexnet": _alexnet, "vgg11": _vgg11, "mnistnet": _mnistnet}[spec.name]
    features, classifier = builder(spec, classes)
    return nn.Sequential(
        OrderedDict(
            features=nn.Sequential(*features),
            flatten=nn.Flatten(),
            classifier=nn.Sequential(*classifier),
        )
    )


def load_pretrained(model: nn.Module, spec: ModelSpec) -> str | None:
    """Fill the convolutions, and the hidden layers if they fit. Returns what came from where.

    The last layer always starts fresh: its classes are others, even when there are as many.
    """
    if spec.weights is None:
        return None
    own, cause = model.state_dict(), None
    if spec.own:
        loaded = weights_for(model, spec.own[TARGET], spec.weights)
    else:
        loaded, cause = _fitting_weights(own, spec)
    model.load_state_dict(own | loaded)
    filled = layer_names(loaded)
    fresh = [name for name in layer_names(own) if name not in filled]
    return (
        f"Loaded from {spec.weights}: {', '.join(filled)}\n"
        f"Starting fresh: {', '.join(fresh)}{f' ({cause})' if cause else ''}"
    )


def _fitting_weights(own: State, spec: ModelSpec) -> tuple[State, str | None]:
    """With the reason, if the hidden layers are not among them."""
    imagenet = spec.weights == "imagenet"
    given = imagenet_weights(spec.name) if imagenet else read_weights(Path(str(spec.weights)))
    if cause := misfit(given, own, "features."):
        raise UserError(
            f"{spec.weights} does not fit this {spec.name}: {cause}. {_remedy(given, spec)}"
        )
    wanted = dict(list(own.items())[:-2])
    cause = misfit(given, wanted, "classifier.")
    keys = [key for key in wanted if key in given and (not cause or key.startswith("features."))]
    return {key: given[key] for key in keys}, cause


def _remedy(given: State, spec: ModelSpec) -> str:
    """The overrides that give a model which these weights do fit."""
    first = given.get("features.0.weight")
    filters = len(first) if first is not None and first.ndim == 4 else 1
    for name, batchnorm in product(_SIZES, (False, True)):
        width = filters / (32 if name == "mnistnet" else 64)
        for size in sorted(_SIZES[name], key=lambda size: (size != spec.size, -size)):
            other = replace(spec, name=name, size=size, width=width, batchnorm=batchnorm)
            with torch.device("meta"):
                own = build_model(other, 1).state_dict()
            if not misfit(given, own, "features."):
                norm = "" if name == "mnistnet" else f" model.batchnorm={str(batchnorm).lower()}"
                return f"It fits model={name} model.size={size} model.width={width}{norm}"
    return f"It fits none of {', '.join(_SIZES)}; it has {', '.join(layer_names(given)[:4])}, ..."


def convolution_names(model: nn.Module) -> list[str]:
    """Those that can be replaced, which leaves out grouped ones."""
    return [name for name, module in model.named_modules() if not why_unsupported(module)]


_Parts = tuple[list[nn.Module], list[nn.Module]]  # the features' layers, and the classifier's


def _hidden_units(spec: ModelSpec) -> int:
    return spec.scaled(4096 if spec.size == 224 else 1024)


def _block(spec: ModelSpec, conv: nn.Conv2d) -> list[nn.Module]:
    norm = [nn.BatchNorm2d(conv.out_channels)] if spec.batchnorm else []
    return [conv, *norm, spec.make_activation()]


def _alexnet(spec: ModelSpec, classes: int) -> _Parts:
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
    if spec.size == 128:  # for long studies on a CPU, where a large classifier would cost the most
        hidden = spec.scaled(512)
        head = [nn.Linear(d * 3**2, hidden), spec.make_activation(), nn.Dropout(spec.dropout)]
        return features, [*head, nn.Linear(hidden, classes)]
    side, hidden = 2 if small else 6, _hidden_units(spec)
    classifier = [
        nn.Dropout(spec.dropout),
        nn.Linear(d * side**2, hidden),
        spec.make_activation(),
        nn.Dropout(spec.dropout),
        nn.Linear(hidden, hidden),
        spec.make_activation(),
        nn.Linear(hidden, classes),
    ]
    return features, classifier


def _vgg11(spec: ModelSpec, classes: int) -> _Parts:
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
    side, hidden = spec.size // 32, _hidden_units(spec)
    classifier = [
        nn.Linear(channels * side**2, hidden),
        spec.make_activation(),
        nn.Dropout(spec.dropout),
        nn.Linear(hidden, hidden),
        spec.make_activation(),
        nn.Dropout(spec.dropout),
        nn.Linear(hidden, classes),
    ]
    return features, classifier


def _mnistnet(spec: ModelSpec, classes: int) -> _Parts:
    filters = spec.scaled(32)
    features = [
        nn.Conv2d(1, filters, 3),
        spec.make_activation(inplace=False),
        nn.Conv2d(filters, filters, 3),
        spec.make_activation(inplace=False),
        nn.Conv2d(filters, filters, 3),
        nn.ReLU(),
        nn.MaxPool2d(2),
    ]
    return features, [nn.Dropout(spec.dropout), nn.Linear(filters * 11**2, classes)]
