"""An optimized model as a file's programs, facts and tensors, and back."""

import copy
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from alsh._base import extension
from alsh.acceleration.probes import answered_probe, from_plain, to_plain
from alsh.acceleration.restoring import (
    Facts,
    Tensors,
    blueprint_for,
    current_form,
    filled,
    plain_name,
    probe_of,
    runs_integers,
)
from alsh.graph.calls import Call
from alsh.inference.chain import Chain, NotWholeError, wiring_of
from alsh.inference.optimize import with_regions
from alsh.inference.optimized import CallForm, Optimized
from alsh.inference.skeleton import Skeleton, layers_called_once, programs_of
from alsh.inference.stand_in import Original
from alsh.inference.static.kernels import (
    EXACT,
    Kernel,
    can_run,
    precision_of,
    repack,
    with_weights,
    without_pytorch,
)
from alsh.inference.static.kernels.patch import unpack_tables
from alsh.inference.static.region import Region
from alsh.inference.tuning import choices_of, tune
from alsh.runtime.ops import Conv, Op, PatchConv
from alsh.runtime.packed import Packed
from alsh.runtime.program import Program, unwatched
from alsh.runtime.stored import Stored

_STATE, _FACTORS = "state.", "factors."

Layers = dict[str, tuple[Conv, Packed]]


def describe(fast: Optimized, skeleton: Skeleton) -> tuple[Stored, Facts, Tensors]:
    """The facts and tensors are for PyTorch. alsh.runtime needs only the first."""
    programs = programs_of(fast)
    layers = {id(op): (key, packed) for key, (op, packed) in _keyed(programs).items()}

    def portable(op: Conv) -> Packed:
        key, packed = layers[id(op)]
        packed = skeleton.dormant.get(key, packed)
        return repack(op, packed, without_pytorch(packed.kernel, op))

    programs = [
        Program(p.ops, p.inputs, p.outputs, {op.output: portable(op) for op in p.convolutions})
        for p in programs
    ]
    try:
        stored = Stored(programs, wiring_of(fast, skeleton.example))
    except NotWholeError as error:
        stored = Stored(programs, not_whole=str(error))
    tensors = {_STATE + key: value for key, value in skeleton.state.items()}
    tensors |= {_FACTORS + key: value for key, value in skeleton.factors.items()}
    has_integers = any(_is_integer(packed) for _, packed in _keyed(programs).values())
    # `load` asks the model's class, which multiplies floats and clamps no input.
    answering = with_regions(fast, _in_floats) if has_integers else fast
    probe, tensors["answer"] = answered_probe(answering, skeleton.example, fast.device)
    description = {}
    for name, value in fast.description.items():
        with suppress(TypeError):  # such as a transformers config, which is no plain value
            description[name] = to_plain(value, {})
    facts = {
        "selectors": skeleton.selectors,
        "hashed_layers": skeleton.hashed,
        "folded": fast.report is not None,
        "rough": has_integers,
        "dtype": str(fast.dtype).removeprefix("torch."),
        "probe": to_plain([probe.args, probe.kwargs], tensors),
        "form": current_form(),
        "backend": "auto" if skeleton.backend == "native" else skeleton.backend,
        "skip_zeros": skeleton.skip_zeros,
        "kernels": fast.kernels,
        "description": description,
    }
    return stored, facts, tensors


def into_class(blank: nn.Module, stored: Stored, facts: Facts, tensors: Tensors) -> Optimized:
    """Traces `blank` with the file's weights, and builds its programs from the packed ones."""
    programs = [replace(own, ops=_as_tensors(own)) for own in stored.programs]
    skeleton, saved = _skeleton(facts, tensors), _keyed(programs)

    def state_for(model: nn.Module) -> Tensors:
        modules, shapes = dict(model.named_modules()), {}
        for name, (op, _) in layers_called_once(programs).items():
            if name in skeleton.factors:
                shapes[name] = _fitting_shape(op, modules.get(plain_name(name)))
        return skeleton.state | skeleton.unpacked(programs, shapes)

    blueprint = blueprint_for(filled(blank, facts, tensors, state_for), facts, tensors)
    layers = blueprint.layers
    saved = {key: own for key, own in saved.items() if plain_name(key) in layers}
    for key, (op, _) in saved.items():
        if _geometry(op) != _geometry(layers[plain_name(key)]):
            raise ValueError(f"{key} has other sizes, or a stride, an activation or a pool differs")
    chosen, dormant = (
        {plain_name(key): copy.deepcopy(packed) for key, packed in own.items()}  # frees the file
        for own in _for_this_cpu(saved, facts)
    )
    return blueprint.build(chosen, dormant)


def without_class(stored: Stored, facts: Facts, tensors: Tensors) -> Optimized:
    """On the instruction set that saved it, the programs use the file's own memory."""
    assert stored.wiring is not None
    programs = [replace(own, ops=_as_tensors(own)) for own in stored.programs]
    saved, skeleton = _keyed(programs), _skeleton(facts, tensors)
    chosen, dormant = _for_this_cpu(saved, facts)
    if extension.native and len(chosen) < len(saved):
        chosen = _timed(programs, stored, chosen, probe_of(facts, tensors), facts["skip_zeros"])
    if any(packed is not saved[key][1] for key, packed in chosen.items()):
        programs, chosen, dormant, skeleton = copy.deepcopy((programs, chosen, dormant, skeleton))
    body = Chain(_regions(programs, chosen), stored.wiring)

    def forward(*args: Any, **kwargs: Any) -> None: ...

    forward.__signature__ = stored.wiring.signature  # type: ignore[attr-defined]
    sizes = stored.wiring.inputs.values()
    example = Call(tuple(torch.empty(x, dtype=torch.float32, device="meta") for x in sizes))
    description = {name: from_plain(own, {}) for name, own in facts["description"].items()}
    return Optimized(
        body,
        CallForm(forward, example),
        {},
        kernels=choices_of(body),
        original=Original(input_dtype=torch.float32, description=description),
        skeleton=replace(skeleton, dormant=dormant),
    )


def _keyed(programs: list[Program]) -> Layers:
    """As `fast.kernels` names them."""
    calls, layers = Counter[str](), {}
    for program in programs:
        for op in program.convolutions:
            calls[op.name] += 1
            key = op.name if calls[op.name] == 1 else f"{op.name}#{calls[op.name]}"
            layers[key] = op, program.packed[op.output]
    return layers


def _for_this_cpu(saved: Layers, facts: Facts) -> tuple[dict[str, Packed], dict[str, Packed]]:
    """The layers that need no new choice of kernel, and the integer ones that run in floats here."""
    same_cpu, integers = facts["form"] == current_form(), runs_integers(facts)
    chosen, dormant = {}, {}
    for key, (op, packed) in saved.items():
        ran = Kernel.named(facts["kernels"][key])  # oneDNN's are stored as native kernels
        if _is_integer(packed) and not integers:
            dormant[key] = packed
        elif same_cpu and precision_of(ran) == precision_of(packed.kernel) and can_run(ran, op):
            chosen[key] = repack(op, packed, ran)
        elif _is_integer(packed):
            chosen[key] = packed
    return chosen, dormant


def _timed(
    programs: list[Program], stored: Stored, chosen: dict[str, Packed], probe: Call, skip: bool
) -> dict[str, Packed]:
    """`chosen`, and for each other layer its fastest float kernel."""
    assert stored.wiring is not None
    regions = _regions([replace(own, ops=_with_weights(own)) for own in programs], chosen)
    pins = {key: packed.kernel for key, packed in chosen.items()}
    with unwatched():
        tune(Chain(regions, stored.wiring), Call(tuple(probe.tensors())), pins, skip)
    return {key: packed for key, (_, packed) in _keyed([own.program for own in regions]).items()}


def _regions(programs: list[Program], chosen: dict[str, Packed]) -> list[Region]:
    """A layer that `chosen` does not name keeps its packed weights."""
    packed = {id(op): chosen.get(key, own) for key, (op, own) in _keyed(programs).items()}
    return [
        Region.of(replace(own, packed={op.output: packed[id(op)] for op in own.convolutions}))
        for own in programs
    ]


def _with_weights(program: Program) -> list[Op]:
    return [
        with_weights(op, program.packed[op.output]) if isinstance(op, Conv) else op
        for op in program.ops
    ]


def _in_floats(region: Region) -> Region:
    ops = _with_weights(region.program)
    floats = {key: own for key, own in region.packed.items() if not _is_integer(own)}
    return Region(ops, region.inputs, region.outputs, floats)


def _is_integer(packed: Packed) -> bool:
    return precision_of(packed.kernel) != EXACT


def _as_tensors(program: Program) -> list[Op]:
    """Its operations, as those of a built region are."""
    ops = []
    for op in program.ops:
        if isinstance(op, Conv):
            packed, arrays = program.packed[op.output], (op.bias, op.rows, op.columns)
            bias, rows, columns = (None if x is None else torch.tensor(x) for x in arrays)
            weight = torch.empty(op.weight.shape, dtype=torch.float32, device="meta")
            op = replace(op, weight=weight, bias=bias, rows=rows, columns=columns)
            if isinstance(op, PatchConv):
                op = replace(op, tables=unpack_tables(packed, op.filters))
            if not can_run(packed.kernel, op):
                raise ValueError(f"{op.name} cannot run as {packed.kernel}")
        ops.append(op)
    return ops


def _skeleton(facts: Facts, tensors: Tensors) -> Skeleton:
    def named(prefix: str) -> Tensors:
        return {k.removeprefix(prefix): x for k, x in tensors.items() if k.startswith(prefix)}

    example = probe_of(facts, tensors).map(lambda x: x.to("meta"))
    layers = (facts["selectors"], facts["hashed_layers"])
    options = (facts["backend"], facts["skip_zeros"])
    return Skeleton(named(_STATE), named(_FACTORS), *layers, example, *options)


def _fitting_shape(op: Conv, layer: nn.Module | None) -> tuple[int, ...]:
    """Of the layer's weight, if the operation can have been made from it."""
    if not isinstance(layer, (nn.Conv2d, nn.Linear)):
        raise ValueError(f"it has no {op.name}.weight")
    shape = tuple(layer.weight.shape)
    filters, channels, *size = op.weight.shape
    channels = channels if op.columns is None else max(shape[1], int(op.columns.max()) + 1)
    saved = (filters + op.skipped, channels, *size)[: 2 if op.linear else 4]
    if shape != saved:
        raise ValueError(f"its {op.name}.weight has shape {shape}, not {saved}")
    return shape


def _geometry(op: Conv) -> tuple[Any, ...]:
    return op.weight.shape, op.window, op.groups, op.activation, op.pool, len(op.inputs)
