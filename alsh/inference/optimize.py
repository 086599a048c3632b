"""`optimize`: the same outputs as the converted model, with less arithmetic."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from torch import fx, nn

from alsh._base import extension
from alsh._base.ambient import preparing
from alsh._base.checks import some_of
from alsh.graph.calls import Call
from alsh.graph.checking import Check, first_line, passing_subset
from alsh.graph.copying import bake_weights, copy_model, twin, unwrapped
from alsh.graph.folding import fold_graph
from alsh.graph.known import SameConv2d, is_from_torch, is_known, kind_of
from alsh.graph.mutation import annotate, purify
from alsh.graph.tracing import (
    UntraceableError,
    exposed_modules,
    has_hooks,
    is_altered,
    is_layer,
    trace,
)
from alsh.inference.dynamic.backends import BackendError, MakeBackend, backend_maker
from alsh.inference.dynamic.compact_linear import CompactLinear
from alsh.inference.dynamic.rewrite import BatchSize, Channelwise, Expand, Flatten, Rewriter
from alsh.inference.dynamic.stage import Stage
from alsh.inference.export import Fill, has_fixed_filters, shrink
from alsh.inference.kernel_choices import Pins, read_pins
from alsh.inference.optimized import CallForm, Optimized
from alsh.inference.parts import Part, alone, has_work, install_parts, opaque_modules
from alsh.inference.skeleton import Skeleton
from alsh.inference.stand_in import Original, description_of
from alsh.inference.static.grouping import install_regions
from alsh.inference.static.kernels import can_run, pack_rounded
from alsh.inference.static.region import Region
from alsh.inference.static.roundings import Rounding
from alsh.inference.tuning import choices_of, choose_and_check, keyed_layers
from alsh.nn.conv import ALSHConv2d
from alsh.nn.geometry import repair_attributes
from alsh.runtime.ops import Conv
from alsh.runtime.packed import Packed

# By layer, as `fast.kernels` names them: how it is rounded, or its weights packed already.
Plan = Mapping[str, Rounding | Packed]

_MADE_BY_PASSES = (Region, Stage, CompactLinear, Channelwise, Flatten, Expand, BatchSize, Fill)


def optimize(
    model: nn.Module,
    example_input: Any,
    backend: str = "auto",
    *,
    kernels: Pins | None = None,
    skip_zeros: bool = True,
) -> Optimized:
    """An inference-only copy of a converted or plain model, with the outputs of `model.eval()`.

    `example_input` is a tensor, a list, a tuple of arguments or a dict of keywords. Later inputs
    may differ from it in batch size, and in image size if the model allows that. `backend` is
    "native", "torch", or "auto" for native wherever it can run.

    Each layer's kernel is chosen by timing, unless `kernels` pins it: pass an earlier result's
    `kernels`, or their file. Without `skip_zeros`, no kernel's time depends on the input's values.

    The result is compared with `model` on the example and on drawn inputs. Where they differ, only
    the largest parts that agree are optimized, and a warning says why.
    """
    return Blueprint(model, example_input, backend, kernels=kernels, skip_zeros=skip_zeros).build()


class Blueprint:
    """A model's graph, checked against it and with its float kernels timed, to build models from.

    It takes the arguments of `optimize`. It holds the float weights, and what it builds does not.
    """

    def __init__(
        self,
        model: nn.Module,
        example_input: Any,
        backend: str = "auto",
        *,
        kernels: Pins | None = None,
        skip_zeros: bool = True,
    ) -> None:
        model = unwrapped(model)
        if isinstance(model, Optimized):
            raise ValueError("this model is already optimized")
        reference = copy_model(model)
        example = Call.from_example(model, example_input)
        first = example.tensors()[0]
        if first.is_meta:
            raise ValueError("optimize runs the model, so it needs real weights and a real example")
        pins = read_pins(kernels)
        native = backend != "torch" and extension.native is not None
        compiler = _Compiler(backend_maker(backend, first), native)
        with preparing(first.device):
            check, source = Check(reference.eval(), example), copy_model(reference)
            draft, reasons = _largest_match(source, example, check, compiler)
            if draft is None:
                source = copy_model(reference).requires_grad_(False)
                draft = Optimized(source, None, {})
            choose_and_check(draft, example, check, pins, skip_zeros)
            is_whole = draft.form is not None and not draft.parts
            read = [x.data_ptr() for x in draft.body.parameters()] if is_whole else []
            self._skeleton = Skeleton.of(source, draft, read, example, backend, skip_zeros)
            # A hook, or code that could not be traced, may read any weight of the model.
            if is_whole and all(is_known(m) and not is_altered(m) for m in _inner(draft.body)):
                self._skeleton.hollow(source)
        dtype = next((p.dtype for p in model.parameters() if p.is_floating_point()), first.dtype)
        input_dtype = first.dtype if first.is_floating_point() else None
        self._original = Original(first.device, dtype, input_dtype, description_of(reference))
        self._draft = draft
        _report(draft, model, reasons)

    @property
    def layers(self) -> dict[str, Conv]:
        """The operations that a plan can name."""
        return {key: conv for key, _, conv in keyed_layers(self._draft) if conv is not None}

    def build(
        self, plan: Plan | None = None, dormant: Mapping[str, Packed] | None = None
    ) -> Optimized:
        """A model whose programs follow `plan`. Other layers get their fastest float kernels."""
        plan, draft = plan or {}, self._draft
        if unknown := plan.keys() - self.layers.keys():
            raise ValueError(f"no program has the layer {some_of(sorted(unknown))}")
        packed: dict[Region, dict[str, Packed]] = defaultdict(dict)
        with preparing(self._original.device):
            for key, module, conv in keyed_layers(draft):
                if conv is not None and key in plan:
                    packed[module][conv.output] = _packed(conv, plan[key])
            copied = with_regions(draft, lambda region: region.built(packed[region]))
        return Optimized(
            copied.body,
            draft.form,
            dict(draft.notes),
            copied.parts,
            copied.eager,
            exportable=copied.exportable,
            kernels=choices_of(copied),
            original=self._original,
            skeleton=replace(self._skeleton, dormant=dict(dormant or {})),
        )


def with_regions(fast: Optimized, make: Callable[[Region], Region]) -> Optimized:
    """A copy with other regions, which shares every other weight."""
    shared: list[object] = [fast.skeleton, fast.description, fast.form]
    shared += [*fast.parameters(), *fast.buffers()]
    shared += [module for module in fast.modules() if isinstance(module, Stage)]
    regions = {id(own): make(own) for own in fast.modules() if isinstance(own, Region)}
    copied = copy_model(fast, {id(own): own for own in shared} | regions)
    for module in copied.modules():
        if isinstance(module, fx.GraphModule):
            _in_evaluation(module)
    return copied


def _inner(graph: nn.Module) -> list[nn.Module]:
    return list(graph.modules())[1:]


def _packed(conv: Conv, choice: Rounding | Packed) -> Packed:
    if not can_run(choice.kernel, conv):
        raise ValueError(f"{conv.name} cannot run as {choice.kernel}")
    return choice if isinstance(choice, Packed) else pack_rounded(conv, choice)


def prepared_graph(model: nn.Module, example: Call) -> fx.GraphModule:
    """The model's graph, with norms folded, shapes noted, and in-place operations made safe."""
    root = trace(model, example, rewrites=True)
    _repair_layers(root)
    fold_graph(root)
    annotate(root, example)
    purify(root)
    return root


def _run_passes(
    model: nn.Module, example: Call, make_backend: MakeBackend, prefix: str, native: bool
) -> tuple[fx.GraphModule, dict[str, str]]:
    """No pass may change a layer of `model`, which is the fall-back: edit a `twin` of it."""
    root = prepared_graph(model, example)
    notes = install_regions(root, prefix) if native else {}
    rewriter = Rewriter(root, make_backend, prefix)
    return rewriter.run(), notes | rewriter.notes


def _repair_layers(root: fx.GraphModule) -> None:
    exposed = exposed_modules(root)
    for name in {node.target for node in root.graph.find_nodes(op="call_module")}:
        layer = root.get_submodule(name)
        if isinstance(layer, (nn.Conv2d, nn.Linear)) and not is_altered(layer):
            if kind_of(layer) in (ALSHConv2d, SameConv2d, nn.Linear) or is_from_torch(layer):
                if layer not in exposed:
                    root.set_submodule(name, layer := twin(layer))
                repair_attributes(layer)


class _Compiler:
    def __init__(self, make_backend: MakeBackend, native: bool) -> None:
        self.make_backend, self.native = make_backend, native
        self.notes: dict[str, dict[str, str]] = {}  # of each graph, by its module's name

    def graph(self, module: nn.Module, name: str, example: Call) -> tuple[fx.GraphModule, CallForm]:
        """Of the module's forward, without the module's own hooks. Not checked yet."""
        form = CallForm(module.forward, example)
        module, example, prefix = _as_traced(module, name, example.bound(form.signature))
        try:
            graph, self.notes[name] = _run_passes(
                module, example, self.make_backend, prefix, self.native
            )
        except (UntraceableError, BackendError):
            raise
        except Exception as error:  # the user's code runs here
            raise UntraceableError(f"its graph does not run: {first_line(error)}") from error
        return _in_evaluation(graph), form

    def part(self, module: nn.Module, name: str, example: Call) -> tuple[fx.GraphModule, CallForm]:
        graph, form = self.graph(module, name, example)
        part = Part(name, module, graph, form, example)
        if fault := Check(module, example, module.forward).fault(module, part):
            raise UntraceableError(fault)
        return graph, form


def _largest_match(
    model: nn.Module, example: Call, check: Check, compiler: _Compiler
) -> tuple[Optimized | None, dict[str, str]]:
    """What passes `check`, and why modules were not optimized whole, by their names."""
    bake_weights(model)
    model.requires_grad_(False)
    names = {module: name for name, module in model.named_modules()}
    fast, pending, reasons = Optimized(model, None, {}), [model], {}
    if not has_hooks(model) and type(model).__call__ is nn.Module.__call__:
        try:
            graph, form = compiler.graph(model, "", example)
            other_calls = form.dims is None or len(form.signature.parameters) > 1
            whole = Optimized(graph, form, {}, eager=model if other_calls else None)
            if fault := check.fault(whole):
                raise UntraceableError(f"{fault} when run as a graph")
            fast, pending = whole, opaque_modules(graph, names)
            fast.notes |= compiler.notes[""]
        except UntraceableError as error:
            reasons[""], pending = str(error), list(model.children())
    reasons |= install_parts(fast, pending, names, example, compiler.part)
    parts: list[Any] = list(fast.parts)

    def passes(some: list[Part]) -> bool:
        for part in parts:
            part.install(part in some)
        fast.parts = nn.ModuleList(some)
        fast.parts.training = False
        return check.fault(fast) is None

    kept = passing_subset(parts, passes)
    if (len(kept) < len(parts) or (fast.form is None and not parts)) and not passes(kept):
        return None, reasons | {"": "it gives other outputs once its weights are fixed"}
    has_stages = any(isinstance(module, (Stage, CompactLinear)) for module in fast.modules())
    if fast.form is not None and not parts and has_stages and has_fixed_filters(model):
        fast.exportable = _exportable(model, fast.form, example, check)
    for part in parts:
        if part in kept:
            fast.notes |= compiler.notes[part.name]
        else:
            reasons[part.name] = "the model gives other outputs when it is optimized"
    return fast, reasons


def _exportable(model: nn.Module, form: CallForm, example: Call, check: Check) -> nn.Module | None:
    model, example, _ = _as_traced(model, "", example.bound(form.signature))
    small = _in_evaluation(shrink(prepared_graph(model, example)))
    return None if check.fault(Optimized(small, form, {})) else small


def _as_traced(module: nn.Module, name: str, example: Call) -> tuple[nn.Module, Call, str]:
    """A model to trace for this module, its example, and the prefix of its layers' names."""
    if not is_layer(module):
        return module, example, f"{name}." if name else ""
    parent, dot, last = name.rpartition(".")
    return alone(module, last), Call(tuple(example.tensors())), parent + dot


def _in_evaluation(graph: fx.GraphModule) -> fx.GraphModule:
    """`eval()` would also reach a dropout that the model keeps on."""
    for made in graph.modules():
        if type(made) is nn.Module or made is graph or isinstance(made, _MADE_BY_PASSES):
            made.training = False
    return graph


def _is_only_linear(kernel: nn.Module) -> bool:
    if isinstance(kernel, Region):
        return all(layer.linear for layer in kernel.convolutions)
    return isinstance(kernel, CompactLinear)


def _report(fast: Optimized, model: nn.Module, reasons: dict[str, str]) -> None:
    kind, sentences = type(model).__name__, []
    if reasons:
        by_reason: dict[str, list[str]] = {}
        for name, reason in reasons.items():
            by_reason.setdefault(reason, []).append(name)
        causes = [
            reason if names == [""] else f"of {some_of(n or kind for n in names)}: {reason}"
            for reason, names in by_reason.items()
        ]
        sentences.append(
            f"{kind} is not optimized as a whole, because {'; and because '.join(causes[:4])}. "
            "Active sets are shared only inside the submodules that could be traced."
        )
    kernels = [module for module in fast.modules() if isinstance(module, _MADE_BY_PASSES)]
    if any(isinstance(module, nn.Conv2d) for module in model.modules()):
        kernels = [module for module in kernels if not _is_only_linear(module)]
    if not kernels:
        why = "" if has_work(model) else ": it has no plain, ungrouped Conv2d"
        sentences.append(f"No convolution of {kind} was optimized{why}.")
    if sentences:
        fast.notes[""] = " ".join(sentences)
        warnings.warn(fast.notes[""], stacklevel=4)
