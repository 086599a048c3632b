"""The format version that state dicts and saved objects carry."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from alsh._base.ambient import device_of
from alsh._base.files import replacing

STATE_VERSION = 1


def stamp_version(module: nn.Module) -> None:
    """Store the version as a tensor, which survives tools that drop a state dict's metadata."""
    module.register_buffer("format_version", torch.tensor(STATE_VERSION, device=device_of(module)))
    module.register_load_state_dict_pre_hook(_refuse_newer)


def _refuse_newer(module: object, state: dict[str, Any], prefix: str, *_: object) -> None:
    stored = state.get(prefix + "format_version", STATE_VERSION)
    if not getattr(stored, "is_meta", False):
        _check_version(int(stored), STATE_VERSION)


def _check_version(version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"this was saved in format version {version}, and this release reads up to "
            f"{newest}. Upgrade alsh."
        )


def save_versioned(path: str | Path, kind: str, content: dict[str, Any], version: int = 1) -> None:
    """An earlier file at `path` survives a failure."""
    with replacing(Path(path)) as file:
        torch.save({"kind": kind, "format_version": version, **content}, file)


def load_versioned(path: str | Path, kind: str, newest: int = 1) -> dict[str, Any]:
    """Reads tensors and plain values only, so it runs no code from the file."""
    with Path(path).open("rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a changed byte can trip the unpickler in any way
            raise ValueError(f"{path} is damaged, or is not a saved {kind}") from error
    if not isinstance(content, dict) or content.get("kind") != kind:
        raise ValueError(f"{path} is not a saved {kind}")
    _check_version(int(content.get("format_version", 1)), newest)
    return content
