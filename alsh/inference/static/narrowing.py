"""Removes from later layers the input channels that a fixed set of filters never fills."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from alsh.runtime.ops import AdaptiveMean, Concat, Conv, Flatten, Map, Op, Pick, Pool


class _Narrow(NamedTuple):
    source: str  # the value that holds only the channels in `places`
    places: NDArray[np.int64]
    total: int
    layers: tuple[str, ...]  # whose filters these are


def narrow(
    ops: list[Op], outputs: Collection[str], channels: dict[str, int]
) -> tuple[list[Op], list[str]]:
    """Also returns the layers whose skipped channels had to be filled with zeros after all."""
    narrowed: dict[str, _Narrow] = {}
    result: list[Op] = []
    filled: dict[str, tuple[str, ...]] = {}

    def fill(names: Collection[str]) -> None:
        for name in names:
            if name in narrowed and name not in filled:
                source, places, total, filled[name] = narrowed[name]
                result.append(Pick.spreading(source, name, places, total))

    for op in ops:
        x, kept, last = (
            narrowed.get(op.inputs[0]),
            f"{op.output} kept",
            result[-1] if result else None,
        )
        if isinstance(op, Pick) and isinstance(last, Conv) and last.output == kept:
            narrowed[op.output] = _Narrow(
                kept, np.flatnonzero(op.index >= 0), len(op.index), (last.name,)
            )
        elif x and isinstance(op, Conv) and op.groups == 1:
            by_channel = torch.arange(op.channels).view(x.total, -1)  # several, in a linear layer
            columns = by_channel[torch.from_numpy(x.places)].flatten()
            own: dict[str, Any] = {"weight": op.weight[:, columns], "columns": columns}
            result.append(replace(op, inputs=[x.source, *op.inputs[1:]], narrowed=True, **own))
        elif x and _keeps_zero_channels(op, ops, outputs):
            result.append(replace(op, inputs=[x.source], output=kept))
            narrowed[op.output] = x._replace(source=kept)
        elif isinstance(op, Concat) and any(name in narrowed for name in op.inputs):
            parts = [
                narrowed.get(n) or _Narrow(n, np.arange(channels[n]), channels[n], ())
                for n in op.inputs
            ]
            starts = np.cumsum([0, *(part.total for part in parts)])
            places = np.concatenate(
                [part.places + start for part, start in zip(parts, starts, strict=False)]
            )
            result.append(Concat([part.source for part in parts], kept))
            layers = tuple(layer for part in parts for layer in part.layers)
            narrowed[op.output] = _Narrow(kept, places, int(starts[-1]), layers)
        else:
            fill(op.inputs)
            result.append(op)
    fill(outputs)
    return result, [layer for layers in filled.values() for layer in layers]


def _keeps_zero_channels(op: Op, ops: list[Op], outputs: Collection[str]) -> bool:
    if isinstance(op, Flatten):  # a channel's length is known only to the layer that reads it
        readers = [reader for reader in ops if op.output in reader.inputs]
        return op.output not in outputs and all(isinstance(reader, Conv) for reader in readers)
    if isinstance(op, Map):
        return len(op.inputs) == 1 and op.scale is None and op.activation.keeps_zero
    return isinstance(op, (Pool, AdaptiveMean))
