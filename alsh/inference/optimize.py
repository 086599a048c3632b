"""`optimize`: the same outputs as the converted model, with less arithmetic."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from alsh.inference.backends import MakeKernel, kernel_maker
from alsh.inference.rewrite import Rewriter
from alsh.nn.folding import fold_in_place
from alsh.nn.tracing import UntraceableError, has_hooks, trace


class Optimized(nn.Module):
    """For inference only. `notes` tells, by layer name, where compact execution had to stop."""

    def __init__(self, body: nn.Module, dims: int, notes: dict[str, str]) -> None:
        super().__init__()
        self.body, self.dims, self.notes = body, dims, notes
        self.eval()

    def forward(self, x: Tensor) -> Any:
        if x.dim() != self.dims:
            raise ValueError(
                f"this model was optimized for {self.dims}-dimensional input, not {tuple(x.shape)}"
            )
        with torch.no_grad():
            out = self.body(x)
        return tree_map_only(Tensor, Tensor.contiguous, out) if x.is_contiguous() else out

    def train(self, mode: bool = True) -> "Optimized":
        if mode:
            raise RuntimeError("an optimized model cannot train; train the converted model instead")
        return super().train(False)


def optimize(model: nn.Module, example_input: Tensor, backend: str = "auto") -> Optimized:
    """An inference-only copy of a converted or plain model, with the outputs of `model.eval()`.

    Later inputs may differ from `example_input` in batch size, and in image size if the model
    allows that. `backend` is "native", "torch", or "auto" for native wherever it can run.
    """
    if not isinstance(example_input, Tensor):
        raise TypeError(f"example_input must be a tensor, not {type(example_input).__name__}")
    if isinstance(model, Optimized):
        raise ValueError("this model is already optimized")
    make_kernel = kernel_maker(backend, example_input)
    notes: dict[str, str] = {}
    with torch.no_grad():
        body = _frozen_copy(model)
        body(example_input.clone())  # a bad example fails here, with the model's own message
        try:
            body = _compile(body, example_input, make_kernel, "", notes)
        except UntraceableError as error:
            body = _compile_parts(model, example_input, make_kernel, notes)
            notes[""] = (
                f"{type(model).__name__} is not optimized as a whole, because {error}. "
                "Active sets are shared only inside the submodules that could be traced."
            )
            warnings.warn(notes[""], stacklevel=2)
    return Optimized(body, example_input.dim(), notes)


def _frozen_copy(model: nn.Module) -> nn.Module:
    return copy.deepcopy(model).eval().requires_grad_(False)


class _ShapeRecorder(fx.Interpreter):
    def run_node(self, n: fx.Node) -> Any:
        result = super().run_node(n)
        n.meta["shape"] = tuple(result.shape) if isinstance(result, Tensor) else None
        return result


def _compile(
    model: nn.Module, example: Tensor, make_kernel: MakeKernel, prefix: str, notes: dict[str, str]
) -> nn.Module:
    """Changes `model`, also when it fails."""
    if isinstance(model, nn.Conv2d):
        model = nn.Sequential(model).eval()
    graph = trace(model)
    expected = model(example.clone())
    try:
        module = fx.GraphModule(model, graph)
        traced = _ShapeRecorder(module).run(example.clone())
        torch.testing.assert_close(tree_leaves(traced), tree_leaves(expected), equal_nan=True)
    except Exception as error:  # the user's code runs here
        raise UntraceableError("its traced graph does not give its output") from error
    fold_in_place(module, module.graph)
    rewriter = Rewriter(module, make_kernel, prefix)
    module = rewriter.run()
    try:
        module(example.clone())
    except RuntimeError as error:
        raise UntraceableError(f"it does not run on channels-last data: {error}") from error
    notes.update(rewriter.notes)
    return module


def _compile_parts(
    original: nn.Module, example: Tensor, make_kernel: MakeKernel, notes: dict[str, str]
) -> nn.Module:
    model = _frozen_copy(original)
    inputs = _single_inputs(model, example)

    def visit(parent: nn.Module, prefix: str) -> None:
        for name, child in list(parent.named_children()):
            if not any(isinstance(module, nn.Conv2d) for module in child.modules()):
                continue
            x = inputs.get(child)
            if x is not None and not has_hooks(child):
                try:
                    body = _compile(_frozen_copy(child), x, make_kernel, f"{prefix}{name}.", notes)
                    setattr(parent, name, Optimized(body, x.dim(), {}))
                    continue
                except UntraceableError:
                    pass
            visit(child, f"{prefix}{name}.")

    visit(model, "")
    try:
        model(example.clone())
    except Exception:  # the forward pass reaches into a part that was replaced
        notes.clear()
        return _frozen_copy(original)
    return model


def _single_inputs(model: nn.Module, example: Tensor) -> dict[nn.Module, Tensor | None]:
    """What each module is called with, or None if some call passes more than one tensor."""
    inputs: dict[nn.Module, Tensor | None] = {}

    def record(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        single = len(args) == 1 and not kwargs and isinstance(args[0], Tensor)
        inputs[module] = inputs.setdefault(module, args[0].clone()) if single else None

    hooks = [m.register_forward_pre_hook(record, with_kwargs=True) for m in model.modules()]
    model(example.clone())
    for hook in hooks:
        hook.remove()
    return inputs
