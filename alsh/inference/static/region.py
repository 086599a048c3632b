"""The module that stands in a graph for one stretch of fused operations."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from alsh._base import extension
from alsh._base.moved import old_names
from alsh.graph.exporting import is_exporting
from alsh.graph.known import own_layer
from alsh.inference.static.in_pytorch import run_in_pytorch
from alsh.inference.static.kernels import pack, plainest
from alsh.inference.static.kernels.patch import table_settings
from alsh.inference.static.onednn_steps import OneDnnCall
from alsh.runtime.ops import Conv, Floats, Op, PatchConv, Shape
from alsh.runtime.packed import Packed, in_one_array
from alsh.runtime.program import Program
from alsh.runtime.schedule import Threads

__getattr__ = old_names(__name__)


@own_layer
class Region(nn.Module):
    """Runs a stretch of a graph as a native program. Takes and returns ordinary tensors."""

    def __init__(
        self,
        ops: list[Op],
        inputs: list[str],
        outputs: list[str],
        packed: Mapping[str, Packed] | None = None,
    ) -> None:
        """A convolution that `packed` does not name by its output gets the plainest kernel."""
        super().__init__()
        given, layers = packed or {}, [op for op in ops if isinstance(op, Conv)]
        packed = {op.output: given.get(op.output) or pack(op, plainest(op)) for op in layers}
        self.program = Program(ops, inputs, outputs, packed, OneDnnCall)
        # The weights are arrays. This lets callers ask `next(model.parameters())` for the device.
        self.marker = nn.Parameter(torch.empty(0, dtype=torch.float32, device="cpu"), False)
        self.training = False

    @classmethod
    def of(cls, program: Program) -> "Region":
        """For a program that is packed already."""
        region = cls([], [], [])
        region.program = replace(program, outside=OneDnnCall)
        return region

    @property
    def ops(self) -> list[Op]:
        return self.program.ops

    @property
    def inputs(self) -> list[str]:
        return self.program.inputs

    @property
    def outputs(self) -> list[str]:
        return self.program.outputs

    @property
    def packed(self) -> Mapping[str, Packed]:
        return self.program.packed

    @property
    def convolutions(self) -> list[Conv]:
        """Its linear layers too."""
        return self.program.convolutions

    def use(self, packed: Mapping[str, Packed]) -> None:
        """For trials: run a program in which some convolutions, by their outputs, have other kernels."""
        self.program = replace(self.program, packed={**self.packed, **packed})

    def use_plainest(self) -> None:
        """Give every convolution the kernel that rounds as PyTorch does."""
        self.use({conv.output: pack(conv, plainest(conv)) for conv in self.convolutions})

    def built(self, packed: Mapping[str, Packed]) -> "Region":
        """A region with these kernels too, whose packed weights are its only ones."""
        ops = [
            replace(op, weight=op.weight.to("meta")) if isinstance(op, Conv) else op
            for op in self.ops
        ]
        return Region(ops, self.inputs, self.outputs, in_one_array({**self.packed, **packed}))

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        if is_exporting():
            return run_in_pytorch(self.program, inputs, {})
        if extension.native is None:  # it was loaded where there is no compiler
            return run_in_pytorch(self.program, inputs, vars(self).setdefault("_unpacked", {}))
        return self.run(inputs)

    def run(
        self, inputs: tuple[Tensor, ...], seconds: defaultdict[str, float] | None = None
    ) -> tuple[Tensor, ...]:
        """`seconds` gains the time of each operation, by its output."""
        return _run(self.program, inputs, seconds)

    def shapes(self, sizes: list[torch.Size]) -> dict[str, Shape]:
        """The shape of every value, for inputs of these sizes."""
        return self.program.shapes(sizes)

    def convolution_inputs(self, inputs: tuple[Tensor, ...]) -> dict[str, Tensor]:
        """By name: what each convolution reads, the keys of those that hash, and the outputs."""
        read = {conv.inputs[0] for conv in self.convolutions}
        read |= {op.inputs[1] for op in self.ops if isinstance(op, PatchConv)}
        watched = replace(self.program, outputs=sorted(read - {*self.inputs} | {*self.outputs}))
        values = (*inputs, *_run(watched, inputs))
        return dict(zip((*self.inputs, *watched.outputs), values, strict=True))

    def extra_repr(self) -> str:
        return "\n".join(f"{op.name}: {self.packed[op.output].kernel}" for op in self.convolutions)

    def __copy__(self) -> "Region":
        twin = Region.__new__(Region)
        vars(twin).update(self.__getstate__())
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        program = state.pop("program", None) or _released_program(state)
        program = replace(program, packed=in_one_array(program.packed))
        super().__setstate__(state | {"program": program})


def density(x: Tensor) -> float:
    """The share of the values that are not zero."""
    return int((x != 0).sum()) / max(1, x.numel())


def _run(
    program: Program, inputs: tuple[Tensor, ...], seconds: defaultdict[str, float] | None = None
) -> tuple[Tensor, ...]:
    threads = Threads(torch.get_num_threads(), own=False)
    return tuple(map(torch.from_numpy, program.run(list(map(_array, inputs)), threads, seconds)))


def _array(x: Tensor) -> Floats:
    if x.dtype != torch.float32 or not x.is_cpu:
        raise ValueError(
            f"this model was optimized for float32 on the CPU, not {x.dtype} on {x.device}"
        )
    return x.numpy(force=True)


def _released_program(state: dict[str, Any]) -> Program:
    """Takes its parts out of a region that was pickled by 0.2.0 or 0.3.0."""
    ops, inputs, outputs, packed = map(state.pop, ("ops", "inputs", "outputs", "packed"))
    for op in ops:
        if isinstance(op, PatchConv):
            packed[op.output] = replace(packed[op.output], settings=table_settings(op.tables))
    return Program(ops, inputs, outputs, packed, OneDnnCall)
