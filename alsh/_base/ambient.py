"""Keeps the caller's autocast, default device and TF32 settings from affecting our work."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

CPU = torch.device("cpu")
_PRODUCTS = re.compile(
    r"conv(_transpose)?\dd|(bi)?linear|(__r?)?matmul(__)?|(add|b|badd)?b?mm|einsum|tensordot"
    r"|scaled_dot_product_attention|multi_head_attention_forward"
)


def device_of(module: nn.Module) -> torch.device:
    return next((x.device for x in chain(module.parameters(), module.buffers())), CPU)


def ambient_is_set() -> bool:
    """A test that is cheap enough for every call. A default device is a function mode."""
    return torch._C._is_any_autocast_enabled() or torch._C._len_torch_function_stack() > 0


@contextmanager
def undisturbed(device: torch.device) -> Iterator[None]:
    """No autocast, and no default device other than the CPU or `device`."""
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type not in ("cpu", device.type):
            stack.enter_context(CPU)
        yield


def has_fast_float32(device: torch.device) -> bool:
    """Whether float32 products are rounded to TF32 or bf16, as cuDNN's convolutions are by default."""
    backends: Any = torch.backends
    switches = [backends.mkldnn.conv, backends.mkldnn.matmul]
    if device.type == "cuda":
        switches += [backends.cudnn.conv, backends.cuda.matmul]
    return any(switch.fp32_precision in ("tf32", "bf16") for switch in switches)


class _ExactProducts(TorchFunctionMode):
    """Computes float32 products in float64. PyTorch's switches would change every thread's."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = (args, kwargs or {})
        is_product = _PRODUCTS.fullmatch(getattr(func, "__name__", "")) and "out" not in call[1]
        is_real = is_product and all(issubclass(kind, Tensor) for kind in types)  # not traced
        if not (
            is_real and any(getattr(x, "dtype", None) == torch.float32 for x in tree_leaves(call))
        ):
            return func(*call[0], **call[1])
        args, kwargs = tree_map_only(Tensor, partial(_recast, torch.float32, torch.float64), call)
        result = func(*args, **kwargs)
        return tree_map_only(Tensor, partial(_recast, torch.float64, torch.float32), result)


def _recast(old: torch.dtype, new: torch.dtype, x: Tensor) -> Tensor:
    return x.to(new) if x.dtype == old else x


@contextmanager
def preparing(device: torch.device) -> Iterator[None]:
    """For building and checking a model: undisturbed, in full precision and without gradients.

    It affects only the calling thread. TF32's 10 bits would fail any useful check.
    """
    products = _ExactProducts() if has_fast_float32(device) else nullcontext()
    with undisturbed(device), torch.inference_mode(False), torch.no_grad(), products:
        yield


def uses_onednn() -> bool:
    """Whether we may call oneDNN directly, and get float32's own precision from it."""
    mkldnn = torch.backends.mkldnn
    return mkldnn.is_available() and bool(mkldnn.enabled) and not has_fast_float32(CPU)
