"""Reads files of weights in their common forms, and finds which layers they fit."""

import re
import textwrap
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.error import URLError

from torch import Tensor, hub, nn

from alsh.experiments.errors import UserError
from alsh.experiments.storage import load_weights_only

State = dict[str, Tensor]

_WRAPPERS = ("state_dict", "model_state_dict", "model_state", "model", "net", "weights")
_INSERTED = ("module", "_orig_mod")  # by DataParallel and torch.compile, at any depth
_HEAD = re.compile(r"(fc|head|heads\.head|classifier(\.\d)?)\.weight")  # in torchvision


def imagenet_weights(
    model_name: str, option: str = "model.weights=FILE if the command has only this model"
) -> State:
    from torchvision.models import get_model_weights

    weights = get_model_weights(model_name)["IMAGENET1K_V1"]
    try:
        return dict(weights.get_state_dict(progress=True, check_hash=True, weights_only=True))
    except URLError as error:
        raise UserError(
            f"cannot download {weights.url} ({error.reason}). Fetch it on another machine, and "
            f"put it in {Path(hub.get_dir(), 'checkpoints')}, or pass {option}"
        ) from error


def torchvision_model(name: str, path: Path | None) -> tuple[nn.Module, Any, str, list[str] | None]:
    """A classifier, its transform, Python that gives its architecture, and its classes if known.

    The published files differ from a state dict in ways that only torchvision's builders know.
    """
    from torchvision.models import get_model, get_model_weights

    known = sorted(get_model_weights(name), key=lambda weights: weights.name != "IMAGENET1K_V1")
    if path is None and known[0].name != "IMAGENET1K_V1":
        raise UserError(f"torchvision has no IMAGENET1K_V1 weights for {name}; pass --weights FILE")
    state = imagenet_weights(name, "--weights FILE") if path is None else read_state(path)
    if "encoder.pos_embedding" in state:  # a vision transformer, which is made for one image size
        tokens, patch = state["encoder.pos_embedding"].shape[1] - 1, int(name.rpartition("_")[2])
        known.sort(key=lambda weights: (weights.meta["min_size"][0] // patch) ** 2 != tokens)
    names = known[0].meta["categories"]
    count = (
        len(state[max(heads)]) if (heads := list(filter(_HEAD.fullmatch, state))) else len(names)
    )
    options = {"num_classes": count} if count != len(names) else {}
    if name in ("googlenet", "inception_v3"):  # as torchvision builds them for its own weights
        options |= {"transform_input": True, "init_weights": False}
    if name.startswith("vit_") and (side := known[0].meta["min_size"][0]) != 224:
        options["image_size"] = side
    try:
        model = get_model(name, weights=_holding(known[0], state, count), **options)
    except RuntimeError as error:
        model = get_model(name, **options)  # a file may hold other tensors besides
        if misfit(state, model.state_dict(), ""):
            cause = textwrap.shorten(str(error).partition("\n")[2] or str(error), 300)
            raise UserError(f"{path} does not fit {name}: {cause}") from error
        model.load_state_dict(_versioned(state), strict=False)
    arguments = "".join(f", {key}={value}" for key, value in options.items())
    source = f"torchvision.models.get_model({name!r}{arguments})"
    return model.eval(), known[0].transforms(), source, names if count == len(names) else None


def _holding(published: Any, state: State, classes: int) -> Any:
    """One of torchvision's sets of weights, which gives `state` in place of its download."""
    weights: Any = object.__new__(type(published))
    meta = published.meta | {"categories": range(classes)}
    weights._name_, weights._value_ = published.name, replace(published.value, meta=meta)
    weights.get_state_dict = lambda **_: _versioned(state)
    return weights


def _versioned(state: State) -> State:
    """MNASNet refuses a state dict without a version. Its first one has a stem of 32 filters."""
    versioned: Any = OrderedDict(state)
    versioned._metadata = {"": {"version": 1 if len(state.get("layers.0.weight", ())) == 32 else 2}}
    return versioned


def read_state(path: Path) -> State:
    """The file's tensors, without what wrappers and checkpoints put around them."""
    content = _read_safetensors(path) if _is_safetensors(path) else _read_torch(path)
    state = {
        ".".join(part for part in str(key).split(".") if part not in _INSERTED): value
        for key, value in _unwrapped(content, path).items()
        if isinstance(value, Tensor)
    }
    if not state:
        raise UserError(f"{path} holds no state dict, alone or under {', '.join(_WRAPPERS)}")
    return state


def read_weights(path: Path) -> State:
    """AlexNet's or VGG's tensors under torchvision's names, `features.N` and `classifier.N`."""
    state = read_state(path)
    # The second form is what `model.features.state_dict()` gives.
    for first, lead in (("features.0.weight", ""), ("0.weight", "features.")):
        prefixes = [
            key.removesuffix(first)
            for key, value in state.items()
            if f".{key}".endswith(f".{first}") and value.ndim == 4
        ]
        if len(prefixes) > 1 and "" not in prefixes:
            raise UserError(
                f"{path} holds several networks ({', '.join(prefixes[:4])}); save one of them alone"
            )
        if prefixes:
            prefix = min(prefixes)
            return {
                lead + key.removeprefix(prefix): value
                for key, value in state.items()
                if key.startswith(prefix)
            }
    return state


def misfit(given: State, own: State, part: str) -> str | None:
    """Why `given` cannot fill the tensors of `own` whose names begin with `part`, if it cannot."""
    for key, tensor in own.items():
        if not key.startswith(part) or key.endswith("num_batches_tracked"):  # old files lack it
            continue
        if key not in given:
            return f"it has no {key}"
        if given[key].shape != tensor.shape:
            return f"its {key} has shape {tuple(given[key].shape)}, not {tuple(tensor.shape)}"
    return None


def layer_names(keys: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(key.rpartition(".")[0] or key for key in keys))


def _is_safetensors(path: Path) -> bool:
    """By content: eight bytes of length, then a JSON header."""
    try:
        with path.open("rb") as file:
            return file.read(9)[7:] == b"\0{" or path.suffix == ".safetensors"
    except OSError:
        return False


def _read_safetensors(path: Path) -> State:
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    try:
        return load_file(path)
    except (SafetensorError, OSError) as error:
        raise UserError(f"cannot read {path}: it is cut off or damaged ({error})") from error


def _read_torch(path: Path) -> Any:
    try:
        return load_weights_only(path)
    except UserError as error:
        if not path.is_file():
            raise
        raise UserError(f"{error}. Save it as torch.save(model.state_dict(), FILE).") from error


def _unwrapped(content: Any, path: Path) -> Mapping[Any, Any]:
    """A checkpoint keeps the state dict beside an epoch count, an optimiser and the like."""
    if not isinstance(content, Mapping):
        raise UserError(f"{path} holds a {type(content).__name__}, not a state dict")
    for name in _WRAPPERS:
        if isinstance(content.get(name), Mapping):
            return _unwrapped(content[name], path)
    return content
