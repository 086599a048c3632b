"""Holds a user's selector to what the layers and their kernels rely on."""

import torch
from torch import Tensor

_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


class SelectionError(ValueError):
    """A selector returned something other than filter indices."""


def checked_choice(chosen: object, selector: str, images: int, filters: int) -> Tensor:
    """`chosen` as int64 in rising order."""
    if fault := _fault(chosen, images, filters):
        raise SelectionError(
            f"{selector}.forward returned {fault}. It must return distinct filter indices from 0 to "
            f"{filters - 1}, as an integer tensor of shape (1, k) for the whole batch, or "
            f"({images}, k) with a row for each image."
        )
    assert isinstance(chosen, Tensor)
    return chosen.long().sort().values


def _fault(chosen: object, images: int, filters: int) -> str | None:
    if not isinstance(chosen, Tensor):
        return "None" if chosen is None else f"a {type(chosen).__name__}"
    if chosen.dtype not in _INTEGERS:
        return f"a tensor of {chosen.dtype}"
    if chosen.dim() != 2 or len(chosen) not in (1, images):
        return f"a tensor of shape {tuple(chosen.shape)}"
    if chosen.is_meta or torch.compiler.is_compiling():  # values are not known yet
        return None
    if len(outside := chosen[(chosen < 0) | (chosen.long() >= filters)]):
        return f"the index {int(outside[0])}"
    ordered = chosen.sort().values
    if len(repeated := ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]]):
        return f"the index {int(repeated[0])} twice in one row"
    return None
