"""How a whole model's inputs pass through its programs, and make its result."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple


class Outputs(dict[str, Any]):
    """A model's named outputs. `out.logits`, `out["logits"]` and `out[0]` all work."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the outputs are {', '.join(self)}, and none is named {name!r}")
        return self[name]

    def __missing__(self, key: object) -> Any:
        if not isinstance(key, int):
            raise KeyError(key)
        return list(self.values())[key]


NESTINGS = {"list": list, "tuple": tuple, "dict": dict, "outputs": Outputs}


class Piece(NamedTuple):
    """A part of the result: a "value" by its number, "none", or one of `NESTINGS`."""

    kind: str
    number: int = 0  # for a nesting, how many parts it has; they follow it
    key: str = ""  # in the dict that holds it


@dataclass(frozen=True)
class Wiring:
    """Values are numbered: the model's inputs, and then each program's outputs in turn."""

    inputs: dict[str, tuple[int, ...]]  # by name, with their sizes in the example
    reads: list[list[int]]  # for each program
    result: list[Piece]

    @cached_property
    def signature(self) -> inspect.Signature:
        """Of a call of the model."""
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in self.inputs])

    def run(self, programs: Sequence[Callable[..., Sequence[Any]]], inputs: Sequence[Any]) -> Any:
        """The values may be arrays, tensors or sizes: whatever the programs take and give."""
        values, pieces = list(inputs), iter(self.result)
        for program, reads in zip(programs, self.reads, strict=True):
            values += program(*[values[number] for number in reads])

        def take() -> tuple[str, Any]:
            kind, number, key = next(pieces)
            if kind in ("value", "none"):
                return key, values[number] if kind == "value" else None
            items, nesting = [take() for _ in range(number)], NESTINGS[kind]
            return key, nesting(items if issubclass(nesting, dict) else [x for _, x in items])

        return take()[1]
