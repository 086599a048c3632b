"""The model that `optimize` returns: it guards each call, and hands it to the graph."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from alsh._base.ambient import CPU, ambient_is_set, undisturbed
from alsh.graph.calls import Call, signature_of
from alsh.graph.exporting import is_exporting
from alsh.graph.known import own_layer
from alsh.inference.dynamic.compact_linear import CompactLinear
from alsh.inference.dynamic.stage import Stage
from alsh.inference.kernel_choices import KernelChoices
from alsh.inference.skeleton import Skeleton, programs_of
from alsh.inference.stand_in import Original
from alsh.inference.static.region import Region
from alsh.runtime.ops import PatchConv
from alsh.runtime.preprocessing import Preprocessing


class CallForm:
    """The calls that a graph traced from `example` can answer."""

    def __init__(self, forward: Callable[..., Any], example: Call) -> None:
        self.signature = signature_of(forward)
        self.outline = example.bound(self.signature).outline()
        first = example.tensors()[0]
        alone = Call((first,))
        simple = alone.fits(forward) and alone.bound(self.signature).outline() == self.outline
        self.dims = first.dim() if simple else None  # of a tensor that is passed alone

    def inputs(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The graph's arguments, or None if this is another kind of call."""
        if len(args) == 1 and not kwargs and isinstance(args[0], Tensor):
            return args if args[0].dim() == self.dims else None
        call = Call(args, kwargs).bound(self.signature)
        return call.tensors() if call.outline() == self.outline else None


def run_graph(graph: nn.Module, inputs: Any) -> Any:
    """The graph works channels-last, which callers with ordinary input do not expect."""
    out = graph.forward(*inputs)
    if not inputs[0].is_contiguous() and inputs[0].dim() == 4 and inputs[0].stride(1) == 1:
        return out
    if isinstance(out, Tensor):
        return out.contiguous()
    return tree_map_only(Tensor, Tensor.contiguous, out)


class Labelling(NamedTuple):
    """What a file says of a classifier beside its programs."""

    classes: list[str] | None = None
    preprocessing: Preprocessing | None = None


@own_layer
class Optimized(nn.Module):
    """A faster copy of a model.

    For inference only. `notes` tells, by layer name, where compact execution had to stop.

    `body` is a graph for the calls of `form`, or without a form the model itself. `parts` stand in
    for the `forward` of some of its submodules. `eager` answers calls that the graph cannot, once
    `skeleton` has given it its weights back. `exportable` stands in for a graph that an exporter
    cannot follow.

    It answers for the original's plain attributes, such as `config`, from `description`.
    """

    # What a model that an earlier release pickled may lack. It had `origin` and `borrowed`.
    device, dtype = CPU, torch.float32
    skeleton: Skeleton | None = None
    labelling = Labelling()
    origin: Any = None
    borrowed: Any = None

    def __init__(
        self,
        body: nn.Module,
        form: CallForm | None,
        notes: dict[str, str],
        parts: Iterable[nn.Module] = (),
        eager: nn.Module | None = None,
        *,
        exportable: nn.Module | None = None,
        kernels: KernelChoices | None = None,
        original: Original = Original(),  # noqa: B008 - a tuple
        skeleton: Skeleton | None = None,
    ) -> None:
        super().__init__()
        self.body, self.form, self.notes = body, form, notes
        self.parts, self.eager, self.exportable = nn.ModuleList(parts), eager, exportable
        self.kernels, self.skeleton = kernels or KernelChoices(), skeleton
        self.device, self.dtype, self.input_dtype = original[:3]
        self.description = original.description or {}
        self.report: Any = None
        self.training = self.parts.training = False

    def reported(
        self,
        report: Any,
        description: dict[str, Any] | None = None,
        labelling: Labelling | None = None,
    ) -> "Optimized":
        """A model with the same programs, which also says how `accelerate` made it."""
        told = copy.copy(self)
        told.report, told.labelling = report, labelling or self.labelling
        told.description = self.description if description is None else description
        return told

    def __getattr__(self, name: str) -> Any:
        description = vars(self).get("description", {})
        return description[name] if name in description else super().__getattr__(name)

    @property
    def signature(self) -> inspect.Signature:
        """Of the original's forward."""
        if self.form is not None:
            return self.form.signature
        forward = self.body.forward
        return signature_of(getattr(forward, "original", forward))

    def forward(self, x: Any = None, /, *args: Any, **kwargs: Any) -> Any:
        if x is not None or args:
            args = (x, *args)
        if torch.compiler.is_compiling() or torch._C._get_tracing_state():
            return self._while_recorded(args, kwargs)
        return self._guarded(args, kwargs)

    def _guarded(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        had_grad = torch.is_grad_enabled()
        torch._C._set_grad_enabled(False)  # torch.no_grad() costs as much as all the rest here
        try:
            if not ambient_is_set():
                return self._run(args, kwargs)
            return self._run_undisturbed(Call(args, kwargs))
        finally:
            torch._C._set_grad_enabled(had_grad)

    def _run_undisturbed(self, call: Call) -> Any:
        device = next((x.device for x in call.tensors()), torch.device("cpu"))
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            low, dtype = torch.get_autocast_dtype(device.type), self.input_dtype
            call = call.map(lambda x: x.to(dtype) if x.dtype == low and dtype else x)
        with undisturbed(device):
            return self._run(call.args, call.kwargs)

    _outside_compiler = torch._disable_dynamo(_guarded)

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        body: Any = self._modules["body"]
        if not args and list(kwargs) == ["x"]:  # works whatever the model calls its input
            args, kwargs = (kwargs["x"],), {}
        if self.form is None:
            return body(*args, **kwargs)
        inputs = self.form.inputs(args, kwargs)
        if inputs is not None:
            return run_graph(body, inputs)
        if self.eager is None:
            given, *others = Call(args, kwargs).bound(self.form.signature).args
            if others:
                raise ValueError("this model was saved for tensors like those of its example")
            if isinstance(given, Tensor):
                raise ValueError(
                    f"this model was optimized for {self.form.dims}-dimensional input, not "
                    f"{tuple(given.shape)}"
                )
            raise TypeError(
                f"this model was optimized for a tensor, not a {type(given).__name__}; pass one, "
                "or optimize with an example of this kind"
            )
        warnings.warn(
            "these arguments differ in kind from optimize's example, so the model runs without "
            "its speed-up; optimize with an example like them",
            stacklevel=2,
        )
        if self.skeleton is not None:
            with torch.inference_mode(False):
                self.skeleton.fill(self.eager, programs_of(self))
        return self.eager(*args, **kwargs)

    def _while_recorded(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """No recorder sees into the kernels: it would take their output for a constant."""
        if not is_exporting():
            torch._dynamo.graph_break(
                msg="an alsh-optimized model runs its own kernels; compile with fullgraph=False"
            )
            return self._outside_compiler(args, kwargs)
        inputs = None if self.form is None else self.form.inputs(args, kwargs)
        graph = self.body if self.exportable is None else self.exportable
        if inputs is None or self.parts or not all(map(_is_recordable, graph.modules())):
            raise RuntimeError(
                "this optimized model cannot be traced or exported, because its kernels run "
                "outside PyTorch's graph. Export the model that you passed to alsh.optimize, or "
                "convert that with the 'fixed' or 'l1' selector: optimized as a whole, such a "
                "model exports as a smaller plain network."
            )
        return graph(*inputs)

    def __prepare_scriptable__(self) -> nn.Module:
        raise RuntimeError(
            "an optimized model cannot be scripted; with fixed filters, use torch.export or "
            "torch.jit.trace"
        )

    def train(self, mode: bool = True) -> "Optimized":
        if mode:
            raise RuntimeError("an optimized model cannot train; train the converted model instead")
        return self

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        if not (kwargs.get("keep_vars") or is_exporting()):  # as PyTorch's exporters ask for it
            raise RuntimeError(
                "an optimized model has no state dict, because its weights are folded and packed. "
                "Write it with alsh.save(fast, path), and open that with alsh.load(path)."
            )
        return super().state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        raise RuntimeError(
            "an optimized model cannot load a state dict, because its weights are folded and "
            "packed. Load it into the model that you passed to alsh.optimize, and optimize again."
        )


def _is_recordable(module: nn.Module) -> bool:
    if isinstance(module, Region):
        return not any(isinstance(op, PatchConv) for op in module.ops)
    return not isinstance(module, (Stage, CompactLinear))
