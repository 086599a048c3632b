"""torchvision's and timm's networks with ImageNet weights, and photos to run them on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import numpy as np
import torch
from torch import Tensor, nn

from alsh.experiments.data.decoding import SUFFIXES, as_array, opened
from alsh.experiments.errors import UserError
from alsh.experiments.hub import timm_model
from alsh.experiments.models import ModelSpec, build_model
from alsh.experiments.storage import file_digest
from alsh.experiments.weights import imagenet_weights, layer_names, misfit, read_state, read_weights
from alsh.graph.folding import fold_batchnorm

SMALL_VGG = "vgg11_small"  # a quarter of the width, at 32 pixels
_TIMM = "timm/"
_CONVOLUTIONS_ONLY = ("alexnet", "vgg11")  # their linear layers would time the memory bus
_SIDE, _RESIZED = 224, 256
_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Weights(TypedDict):
    path: str | None  # "imagenet" downloads torchvision's, and None draws random ones
    note: str | None
    original_strides: NotRequired[bool]


@dataclass(frozen=True)
class Network:
    """A network that is ready to be timed, with what a report says about it."""

    timed: nn.Module  # channels-last, with BatchNorm folded
    head: (
        nn.Sequential | None
    )  # from its output to class scores; None if that has no trained weights
    description: str  # of the weights, with no path in it
    identity: str  # changes whenever the weights do


def loadable(names: list[str]) -> list[str]:
    """Without those of timm's networks that cannot be loaded here. It says which they are."""
    found = []
    for name in names:
        try:
            if name.startswith(_TIMM):
                timm_model(name)
            found.append(name)
        except UserError as error:
            print(f"Not run: {name}, because {error}.")
    if not found:
        raise UserError("none of the networks can be loaded")
    return found


def available_weights(name: str, given: dict[str, Any]) -> Weights:
    """An entry of studies.imagenet. Weights that cannot be downloaded give way to random ones."""
    source = cast(Weights, {"path": "imagenet", "original_strides": False, "note": None} | given)
    if source["path"] == "imagenet" and not name.startswith(_TIMM):
        try:
            imagenet_weights(name)
        except UserError as error:
            cause = str(error).partition(". Fetch")[0]
            print(f"Using random weights: {cause}. Pass studies.imagenet.{name}.path=FILE.")
            source["path"] = None
    return source


def label_of(name: str) -> str:
    """A network's name in tables."""
    return name.removeprefix(_TIMM)


def weights_notes(descriptions: dict[str, str]) -> list[str]:
    """A sentence for each kind of weights, from each network's description."""
    return [
        f"{', '.join(name for name, own in descriptions.items() if own == text)}: {text}."
        for text in dict.fromkeys(descriptions.values())
    ]


def load_network(name: str, source: Weights, photos: Tensor) -> Network:
    """`source` comes from `available_weights`. Random weights get statistics from `photos`."""
    from torchvision.models import get_model, list_models

    if name.startswith(_TIMM):
        return _from_timm(name)
    if name != SMALL_VGG and name not in list_models():
        raise UserError(f"{name!r} is neither a model of torchvision, {_TIMM}NAME nor {SMALL_VGG}")
    torch.manual_seed(0)
    small = ModelSpec("vgg11", 32, 0.25)
    model: Any = build_model(small, 10) if name == SMALL_VGG else get_model(name)
    weights, remarks = source["path"], [source["note"]] if source["note"] else []
    if source["original_strides"]:
        remarks.append("it strides in the first 1x1 convolution of a stage, not in the 3x3")
        for stage in (model.layer2, model.layer3, model.layer4):
            stage[0].conv1.stride, stage[0].conv2.stride = (2, 2), (1, 1)
    timed, head = model, nn.Sequential()
    if name in _CONVOLUTIONS_ONLY:
        timed, head = model.features, nn.Sequential(model.avgpool, nn.Flatten(), model.classifier)
    if weights is None:
        _fit_norms(model, photos)
        origin, digest, has_head = (
            "random weights, so their share of zeros is not a real one",
            "",
            False,
        )
    elif weights == "imagenet":
        origin, digest, has_head = "torchvision's ImageNet weights", "", _load(model, name, weights)
    else:
        digest = file_digest(Path(weights).expanduser())
        origin, has_head = "trained weights from a file", _load(model, name, weights)
    timed = _prepared(timed)
    values = torch.cat([(p == 0).flatten() for p in timed.parameters()])
    if (zeros := int(values.count_nonzero()) / len(values)) > 0.05:
        remarks.append(f"{zeros:.0%} of its weights are zero, which no runtime here makes use of")
    identity = f"{name} {origin} {digest} {source['original_strides']}"
    return Network(
        timed, head.eval() if has_head else None, "; ".join([origin, *remarks]), identity
    )


def _from_timm(name: str) -> Network:
    model: Any = timm_model(name)[0]
    wanted = model.pretrained_cfg
    if (*wanted["mean"], *wanted["std"], *wanted["input_size"]) != (
        *_MEAN,
        *_DEVIATION,
        3,
        _SIDE,
        _SIDE,
    ):
        raise UserError(f"{name} needs other preprocessing than ImageNet's at {_SIDE} pixels")
    return Network(_prepared(model), nn.Sequential(), "timm's ImageNet weights", name)


def _prepared(model: nn.Module) -> nn.Module:
    """A copy, and so with aligned weights. Those of a mapped file can halve a peer's speed."""
    return fold_batchnorm(model).requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _load(model: nn.Module, name: str, weights: str) -> bool:
    """Returns whether the classifier was loaded too."""
    read = read_weights if name in _CONVOLUTIONS_ONLY else read_state
    state = imagenet_weights(name) if weights == "imagenet" else read(Path(weights).expanduser())
    headless = name in _CONVOLUTIONS_ONLY and "classifier" not in {
        n.split(".")[0] for n in layer_names(state)
    }
    if reason := misfit(state, model.state_dict(), "features." if headless else ""):
        raise UserError(f"{weights} does not fit {name}: {reason}")
    model.load_state_dict(state, strict=False)
    return not headless


@torch.no_grad()
def _fit_norms(model: nn.Module, photos: Tensor) -> None:
    """With BatchNorm's defaults the signal fades, and nearly every activation would be zero."""
    norms = [module for module in model.modules() if isinstance(module, nn.BatchNorm2d)]
    for norm in norms:
        norm.momentum = 1.0
    if norms:
        model.train()(photos)


@dataclass(frozen=True)
class Photos:
    """A folder of photos as preprocessed batches.

    In a fixed, shuffled order. With 1,000 class folders, their sorted names give the labels.
    """

    paths: list[Path]
    labels: list[int] | None

    @classmethod
    def under(cls, root: str | None) -> "Photos":
        """None gives the few photos that scikit-learn ships."""
        if root is None:
            import sklearn.datasets

            return cls(
                sorted((Path(sklearn.datasets.__file__).parent / "images").glob("*.jpg")), None
            )
        folder = Path(root).expanduser()
        found = sorted(
            path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES and path.is_file()
        )
        if not found:
            raise UserError(f"there are no photos under {folder}")
        paths = [found[i] for i in np.random.default_rng(0).permutation(len(found))]
        classes = {
            path: i for i, path in enumerate(sorted(p for p in folder.iterdir() if p.is_dir()))
        }
        labelled = len(classes) == 1000 and all(path.parent in classes for path in paths)
        return cls(paths, [classes[path.parent] for path in paths] if labelled else None)

    def take(self, first: int, count: int, side: int = _SIDE) -> Tensor:
        """Normalised and channels-last. If the photos run out, they return shifted."""
        images = []
        for i in range(first, first + count):
            again, place = divmod(i, len(self.paths))
            images.append(_centre(self.paths[place]).roll((17 * again, 29 * again), (1, 2)))
        x = torch.stack(images) / 255
        x = x if side == _SIDE else nn.functional.adaptive_avg_pool2d(x, side)
        x = (x - torch.tensor(_MEAN).view(3, 1, 1)) / torch.tensor(_DEVIATION).view(3, 1, 1)
        return x.contiguous(memory_format=torch.channels_last)


def _centre(path: Path) -> Tensor:
    """A photo that is already about the network's size is cropped, and not resized again."""
    with opened(path.read_bytes(), path) as image:
        short = min(image.size)
        pixels = as_array(image, path, None if _SIDE <= short <= _RESIZED else _RESIZED, grey=False)
    top, left = ((side - _SIDE) // 2 for side in pixels.shape[:2])
    return torch.tensor(pixels[top : top + _SIDE, left : left + _SIDE]).permute(2, 0, 1)
