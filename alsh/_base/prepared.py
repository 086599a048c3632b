"""Keeps a native object that was made from a module's tensors, until those tensors change."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

PREPARED = ("_prepared",)  # for a layer's `caches`


class Prepared:
    """A cache of one value. Copies and pickles of it are empty."""

    def __init__(self) -> None:
        self._kept: tuple[Any, Any, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, ()

    def forget(self) -> None:
        self._kept = None

    def get(self, sources: Sequence[Tensor], make: Callable[[], Any], setting: Any = None) -> Any:
        kept = self._kept
        if kept is None or kept[0] != (marks_of(sources), setting):
            value = make()
            # Holding their memory keeps other tensors from getting the same addresses.
            memory = [x.detach() for x in sources]
            kept = self._kept = (marks_of(sources), setting), value, memory
        return kept[1]


def marks_of(tensors: Sequence[Tensor]) -> list[tuple[int, int]]:
    """These differ once a tensor is replaced, moved or changed in place, unless through `.data`."""
    try:
        return [(x.data_ptr(), x._version) for x in tensors]
    except RuntimeError:  # a tensor that was made in inference mode counts no changes
        return [(x.data_ptr(), 0 if x.is_inference() else x._version) for x in tensors]


def prepared_for(module: nn.Module) -> Prepared:
    """The module's cache, which loading a state dict empties."""
    if (cache := vars(module).get("_prepared")) is None:
        cache = vars(module)["_prepared"] = Prepared()
        module.register_load_state_dict_post_hook(_forget)
    return cache


def _forget(module: nn.Module, _: object) -> None:
    prepared_for(module).forget()
