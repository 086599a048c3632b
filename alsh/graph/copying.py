"""Copies users' models and layers, with their hooks, so that the originals stay untouched."""

import copy
from collections.abc import Mapping
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.overrides import TorchFunctionMode

Module = TypeVar("Module", bound=nn.Module)

_WEIGHT_HOOKS = (prune.BasePruningMethod, WeightNorm, SpectralNorm)


class _DetachComputed(TorchFunctionMode):
    """deepcopy refuses tensors with a history, such as a pruned weight or a kept activation."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def copy_model(model: Module, given: Mapping[int, Any] | None = None) -> Module:
    """A deep copy whose hooks and lambdas refer to the copy, where they referred to the model.

    `given` has, by their ids, what takes the place of objects that are not to be copied.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if any(nn.parameter.is_lazy(parameter) for parameter in model.parameters()):
        raise ValueError("the model has lazy layers without weights yet; run it once first")
    copies = dict(given or {})
    try:
        with torch.inference_mode(False), _DetachComputed():
            result = copy.deepcopy(model, copies)
    except (TypeError, copy.Error) as error:
        raise TypeError(f"the model must allow copy.deepcopy, which says: {error}") from error
    for module in result.modules():
        holders: list[Any] = [vars(module), module._forward_hooks, module._forward_pre_hooks]
        for holder in holders:
            for key, value in holder.items():
                if isinstance(value, (FunctionType, MethodType)):
                    holder[key] = _redirected(value, copies)
    return result


def _redirected(value: Any, copies: dict[int, Any]) -> Any:
    """deepcopy shares functions, and with them whatever part of the model they have captured."""
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, MethodType):
        function = _redirected(value.__func__, copies)
        owner = copies.get(id(value.__self__), value.__self__)
        same = function is value.__func__ and owner is value.__self__
        return value if same else MethodType(function, owner)
    if not isinstance(value, FunctionType):
        return value
    copies[id(value)] = value  # a function may refer to itself

    def changes(captured: dict[Any, Any]) -> dict[Any, Any]:
        pairs = ((key, old, _redirected(old, copies)) for key, old in captured.items())
        return {key: new for key, old, new in pairs if new is not old}

    cells, defaults = value.__closure__ or (), value.__defaults__ or ()
    named = {name: value.__globals__.get(name) for name in value.__code__.co_names}
    new_cells = changes({i: c.cell_contents for i, c in enumerate(cells) if c != CellType()})
    new_defaults = changes(dict(enumerate(defaults)))
    new_globals = changes({k: v for k, v in named.items() if not isinstance(v, FunctionType)})
    if new_cells or new_defaults or new_globals:
        function = FunctionType(
            value.__code__,
            value.__globals__ | new_globals if new_globals else value.__globals__,
            value.__name__,
            tuple(new_defaults.get(i, default) for i, default in enumerate(defaults)),
            tuple(CellType(new_cells[i]) if i in new_cells else c for i, c in enumerate(cells)),
        )
        function.__kwdefaults__ = value.__kwdefaults__
        vars(function).update(vars(value))
        copies[id(value)] = function
    return copies[id(value)]


def twin(layer: Module) -> Module:
    """The same layer without its hooks, to edit freely. The weights' memory is shared."""
    result = object.__new__(type(layer))
    for name, value in vars(layer).items():
        vars(result)[name] = copy.copy(value) if isinstance(value, (dict, set)) else value
    result._forward_hooks.clear()
    result._forward_pre_hooks.clear()
    result._load_state_dict_pre_hooks.clear()  # they hold a weak reference to `layer`
    for name, parameter in layer._parameters.items():
        if parameter is not None:
            result._parameters[name] = nn.Parameter(parameter.data, parameter.requires_grad)
    return result


def has_computed_weights(layer: nn.Module) -> bool:
    """Whether pruning, a norm or a parametrization makes its weight at each call."""
    hooks = layer._forward_pre_hooks.values()
    return parametrize.is_parametrized(layer) or any(isinstance(h, _WEIGHT_HOOKS) for h in hooks)


def bake_weights(model: nn.Module) -> None:
    """Make plain parameters, in place, of what pruning, norms and parametrizations compute."""
    for layer in list(model.modules()):
        if parametrize.is_parametrized(layer):
            _bake_parametrizations(layer)
        for hook in list(layer._forward_pre_hooks.values()):
            if isinstance(hook, prune.BasePruningMethod):
                name = f"{hook._tensor_name}_orig"  # `remove` overwrites it, and it may be tied
                unpruned = getattr(layer, name)
                setattr(layer, name, nn.Parameter(unpruned.data, unpruned.requires_grad))
                prune.remove(layer, hook._tensor_name)
            elif isinstance(hook, WeightNorm):
                nn.utils.remove_weight_norm(layer, hook.name)
            elif isinstance(hook, SpectralNorm):
                nn.utils.remove_spectral_norm(layer, hook.name)


def _bake_parametrizations(layer: Any) -> None:
    # remove_parametrizations edits the layer's class, which a copy shares with its original.
    values = {name: getattr(layer, name).detach().clone() for name in layer.parametrizations}
    trains = any(parameter.requires_grad for parameter in layer.parametrizations.parameters())
    layer.__class__ = parametrize.type_before_parametrizations(layer)
    del layer.parametrizations
    for name, value in values.items():
        layer.register_parameter(name, nn.Parameter(value, trains and value.is_floating_point()))


def unwrapped(model: Any) -> Any:
    """The model inside the wrappers of torch.compile, DataParallel and DistributedDataParallel."""
    while True:
        if isinstance(model, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
            model = model.module
        elif "_orig_mod" in getattr(model, "_modules", ()):
            model = model._orig_mod
        else:
            return model
