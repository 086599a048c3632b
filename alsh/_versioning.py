"""The format version that state dicts carry."""

from typing import Any

import torch
from torch import nn

STATE_VERSION = 1


def stamp_version(module: nn.Module) -> None:
    """Store the version as a tensor, which survives tools that drop a state dict's metadata."""
    module.register_buffer("format_version", torch.tensor(STATE_VERSION))
    module.register_load_state_dict_pre_hook(_refuse_newer)


def _refuse_newer(module: nn.Module, state: dict[str, Any], prefix: str, *_: object) -> None:
    version = int(state.get(prefix + "format_version", STATE_VERSION))
    if version > STATE_VERSION:
        raise ValueError(
            f"this state dict has format version {version}, and this release reads up to "
            f"{STATE_VERSION}. Upgrade alsh."
        )
