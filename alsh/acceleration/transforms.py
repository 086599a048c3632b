"""Reads the preprocessing out of the transforms of torchvision, timm and transformers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from alsh.graph.checking import first_line
from alsh.inference.probe import like_a_photo
from alsh.runtime.preprocessing import Preprocessing

_PILLOW_FILTERS = {2: "bilinear", 3: "bicubic"}
_TO_FLOATS = ("ToTensor", "MaybeToTensor", "PILToTensor", "ToImage", "ToDtype", "ConvertImageDtype")
_NEVER_CROPPED = 384  # from this side on, transformers' ConvNeXt processor only resizes


def preprocessing_of(given: Any) -> Preprocessing:
    """From a dict of its settings, or from a transform, which is run once to compare the two."""
    if isinstance(given, Preprocessing):
        return given
    if isinstance(given, Mapping):
        return Preprocessing(**given)
    try:
        settings = _settings(given)
        for centring in ("even", "down"):
            if _agrees(own := Preprocessing(**settings, centring=centring), given):
                return own
        reason = "it gives other values than its settings say"
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        reason = first_line(error)
    raise ValueError(
        f"a file cannot hold this {type(given).__name__} as its preprocessing: {reason}. Give a "
        "dict with resize, crop, mean, std and interpolation."
    )


def _settings(given: Any) -> dict[str, Any]:
    if hasattr(given, "image_mean"):
        return _of_processor(given)
    if hasattr(given, "resize_size"):  # torchvision's presets
        settings = {"resize": given.resize_size, "crop": given.crop_size}
        return settings | {"mean": given.mean, "std": given.std, "interpolation": _filter(given)}
    settings = {}
    for step in given.transforms:
        kind = type(step).__name__
        if kind == "Resize":
            settings |= {"resize": step.size, "interpolation": _filter(step)}
        elif kind == "CenterCrop":
            settings["crop"] = step.size
        elif kind == "Normalize":
            settings |= {"mean": np.asarray(step.mean), "std": np.asarray(step.std)}
        elif kind not in _TO_FLOATS:
            raise ValueError(f"it has a step {kind}")
    return settings


def _filter(step: Any) -> str:
    return str(getattr(step.interpolation, "value", step.interpolation))


def _of_processor(processor: Any) -> dict[str, Any]:
    def sides(size: Any) -> Any:
        return size.get("shortest_edge") or (size["height"], size["width"])

    settings: dict[str, Any] = {}
    if processor.do_normalize:
        settings |= {"mean": processor.image_mean, "std": processor.image_std}
    if processor.do_resize:
        side, share = sides(processor.size), getattr(processor, "crop_pct", None)
        name = _PILLOW_FILTERS.get(int(processor.resample), str(processor.resample))
        settings |= {"resize": side, "interpolation": name}
        if share and isinstance(side, int):
            cropped = {"resize": int(side / share), "crop": side}
            settings |= cropped if side < _NEVER_CROPPED else {"resize": (side, side)}
    if getattr(processor, "do_center_crop", False):
        settings["crop"] = sides(processor.crop_size)
    return settings


def _agrees(own: Preprocessing, given: Any) -> bool:
    """Within a step of a byte on average, on a frame whose crop cannot be centred."""
    from PIL import Image  # whoever has such a transform has Pillow

    short = max(*(own.resize or (64,)), *(own.crop or (1,)))
    long = short + 4 + (3 - (short - (own.crop or (short,))[-1])) % 4
    scale = 2 if own.resize else 1
    photo = like_a_photo(torch.zeros(1, len(own.mean), scale * short, scale * long).float())
    frame = (photo[0].sigmoid() * 255).byte().permute(1, 2, 0).squeeze(2).numpy()
    image = Image.fromarray(frame)
    if hasattr(given, "image_mean"):
        theirs = given(images=image, return_tensors="pt")["pixel_values"][0]
    else:
        theirs = given(image)
    theirs, ours = np.asarray(theirs), own(frame)
    return theirs.shape == ours.shape and np.abs(theirs - ours).mean() * 255 * min(own.std) < 1
