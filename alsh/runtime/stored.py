"""What a file says of a model, as far as running it goes. Nothing is trusted before it is checked."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from alsh._base import forms
from alsh.runtime import ops
from alsh.runtime.container import Arrays
from alsh.runtime.kernel_names import Kernel
from alsh.runtime.kernels import RUNNERS
from alsh.runtime.packed import Packed
from alsh.runtime.preprocessing import Preprocessing
from alsh.runtime.program import Program
from alsh.runtime.records import from_json, to_json
from alsh.runtime.wiring import Wiring

MAX_MEMORY = 2**32

# By their names in a file, with the most inputs that each takes.
_OPS: dict[str, tuple[type[ops.Op], float]] = {
    "conv": (ops.Conv, 2),
    "patch conv": (ops.PatchConv, 2),
    "pool": (ops.Pool, 1),
    "adaptive mean": (ops.AdaptiveMean, 1),
    "map": (ops.Map, 2),
    "concat": (ops.Concat, math.inf),
    "pick": (ops.Pick, 1),
    "flatten": (ops.Flatten, 1),
}
_OP_NAMES = {kind: name for name, (kind, _) in _OPS.items()}
# What numbers that do not fit together can raise, as they are read or planned with.
_MISFITS = (
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError),
    *(RuntimeError, StopIteration),
)


@dataclass(frozen=True)
class Stored:
    """A model that is native as a whole has a `wiring`. Any other has its reason in `not_whole`."""

    programs: list[Program] = field(default_factory=list)
    wiring: Wiring | None = None
    not_whole: str = ""
    classes: list[str] | None = None
    preprocessing: Preprocessing | None = None

    def facts(self, arrays: Arrays) -> dict[str, Any]:
        """As JSON values. Its arrays go into `arrays`."""
        programs = [_program_facts(p, f"program {i}", arrays) for i, p in enumerate(self.programs)]
        others = {name: value for name, value in vars(self).items() if name != "programs"}
        return {"programs": programs, **to_json(others, "", arrays)}

    @classmethod
    def read(cls, facts: dict[str, Any], arrays: Arrays, name: str, max_memory: int) -> "Stored":
        """A whole model is planned for its example, so that each step has passed its checks."""
        with consistent(name):
            stored = cls(
                [_program(own, arrays, max_memory) for own in facts["programs"]],
                from_json(Wiring | None, facts["wiring"], arrays),
                from_json(str, facts["not_whole"], arrays),
                from_json(list[str] | None, facts["classes"], arrays),
                from_json(Preprocessing | None, facts["preprocessing"], arrays),
            )
            stored.check(max_memory)
        return stored

    def check(self, max_memory: float = math.inf) -> None:
        """Raises an error unless the programs, the classes and the preprocessing fit together."""
        sizes = [] if self.wiring is None else list(self.wiring.inputs.values())
        largest = max(
            [0, *map(math.prod, sizes), self.preprocessing.most_values if self.preprocessing else 0]
        )
        if 4 * largest > max_memory:
            raise MemoryError(f"the model's own input is larger than max_memory={max_memory:,}")
        if self.wiring is None:
            return
        if not (self.wiring.signature.parameters and all(map(math.prod, sizes))):
            raise ValueError("it has no input")
        scores = first_output(self._result(sizes))
        if self.classes is not None and (not scores or scores[1] != len(self.classes)):
            given = scores[1] if scores else "no"
            raise ValueError(f"there are {len(self.classes)} classes, and {given} scores")
        if (own := self.preprocessing) is not None:
            if len(sizes) != 1 or len(sizes[0]) != 4 or sizes[0][1] != len(own.mean):
                raise ValueError(
                    f"the preprocessing gives images of {len(own.mean)} channels, and the model "
                    f"takes {', '.join(map(str, sizes))}"
                )
            if own.size:
                self._result([(1, len(own.mean), *own.size)])

    def _result(self, sizes: list[tuple[int, ...]]) -> Any:
        assert self.wiring is not None
        ones = [ops.Shape.of((1, *size[1:])) for size in sizes]
        return self.wiring.run([partial(_planned, own) for own in self.programs], ones)


def first_output(result: Any) -> Any:
    """Of a model's result, which may be nested. For a `Shape`, its size."""
    while isinstance(result, (dict, list, tuple)) and not isinstance(result, ops.Shape):
        result = next(iter(result.values() if isinstance(result, dict) else result), None)
    return result.size if isinstance(result, ops.Shape) else result


@contextmanager
def consistent(name: str) -> Iterator[None]:
    """Around work with a file's numbers: puts what they cause in the user's terms."""
    try:
        yield
    except _MISFITS as error:
        cause = error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        raise ValueError(f"{name} is inconsistent: {cause}") from error


def _planned(program: Program, *inputs: ops.Shape) -> list[ops.Shape]:
    sizes = [x.size for x in inputs]
    shapes = program.shapes(sizes)
    if forms.native is not None and program.outside is None:
        # As a contiguous array comes, so that the first call finds its plan.
        program.plan(tuple((x.size, 1 in (x.channels, x.height * x.width)) for x in inputs))
    return [shapes[name] for name in program.outputs]


def _program_facts(program: Program, name: str, arrays: Arrays) -> dict[str, Any]:
    listed = []
    for place, op in enumerate(program.ops):
        own: dict[str, Any] = {"op": _OP_NAMES[type(op)], **vars(op)}
        if isinstance(op, ops.Conv):
            own |= {"weight": list(op.weight.shape), "packed": program.packed[op.output]}
            own.pop("tables", None)  # they are among the packed settings
        listed.append(to_json(own, f"{name}.{place}", arrays))
    return {"inputs": program.inputs, "outputs": program.outputs, "ops": listed}


def _program(facts: dict[str, Any], arrays: Arrays, max_memory: int) -> Program:
    inputs, outputs = (from_json(list[str], facts[key], arrays) for key in ("inputs", "outputs"))
    known, listed, packed = set(inputs), [], {}
    for own in map(dict, facts["ops"]):
        kind, most_inputs = _OPS[own.pop("op")]
        op: Any
        if issubclass(kind, ops.Conv):
            shape = from_json(tuple[int, int, int, int], own["weight"], arrays)
            weights = from_json(Packed, own.pop("packed"), arrays)
            op = from_json(kind, own | {"weight": None}, arrays)
            op = replace(op, weight=np.broadcast_to(np.float32(0), shape))
            packed[op.output] = _checked(weights, op)
        else:
            op = from_json(kind, own, arrays)
        if (
            op.output in known
            or not known >= {*op.inputs}
            or not 1 <= len(op.inputs) <= most_inputs
        ):
            raise ValueError(f"the value {op.output} is written twice, or from the wrong inputs")
        known.add(op.output)
        listed.append(op)
    ends = [*inputs, *outputs]
    if not (inputs and outputs and known >= {*outputs} and len({*ends}) == len(ends)):
        raise ValueError("a program's inputs and outputs are not its own values")
    return Program(listed, inputs, outputs, packed, most_bytes=max_memory)


def _checked(packed: Packed, conv: ops.Conv) -> Packed:
    """What the steps' own checks cannot see."""
    if packed.kernel.kind not in RUNNERS:
        raise ValueError(f"this release has no kernel {packed.kernel.kind!r:.40}; upgrade alsh")
    if (
        Kernel.named(str(packed.kernel)) != packed.kernel
        or RUNNERS[packed.kernel.kind].needs_pytorch
    ):
        raise ValueError(f"{packed.kernel} is no kernel for a file")
    if conv.weight.shape[2:] != conv.window.size or conv.bias.shape != (conv.filters,):
        raise ValueError(f"the weights of {conv.name} do not have its shape")
    return packed
