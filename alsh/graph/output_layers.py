"""Finds the Linear layers that give a model's result, and collects the inputs that they get."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from alsh._base.ambient import device_of
from alsh.graph.calls import Call, signature_of
from alsh.graph.loaders import Reached, as_call

_GENERATED_TOKENS, _PROBE_TOKENS, _PROBE_IDS = 48, 16, 100


def calls_of(model: nn.Module, batches: Any) -> Iterator[Call]:
    """Each batch as a call on the model's device. Labels are left out, unless a decoder reads them."""
    if isinstance(batches, str) or not isinstance(batches, Iterable):
        raise TypeError(f"batches must be a tensor or hold batches, not {type(batches).__name__}")
    signature: inspect.Signature = signature_of(model.forward)
    for batch in [batches] if isinstance(batches, (Tensor, Mapping)) else batches:
        call = as_call(batch, signature)
        if _has_decoder(model) and isinstance(batch, Mapping) and "labels" in batch:
            call = Call(call.args, call.kwargs | {"labels": batch["labels"]})
        if not call.tensors():
            raise TypeError(
                f"a batch must hold tensors, and this {type(batch).__name__} has none; give text "
                'to the tokenizer first, with return_tensors="pt"'
            )
        yield call.map(lambda x: x.to(device_of(model)))


def find_output_layers(model: nn.Module, call: Call) -> list[str]:
    """The Linear layers whose outputs reach the result through no other matrix of weights."""
    names = {module: name for name, module in model.named_modules()}
    declared = getattr(model, "get_output_embeddings", lambda: None)()  # as in transformers
    if isinstance(declared, nn.Linear):
        return [names[declared]]
    marks: list[tuple[str, Tensor]] = []

    def cut(module: nn.Module, _: Any, output: Any) -> Any:
        if not isinstance(output, Tensor) or not isinstance(module, nn.Linear):
            return output.detach() if isinstance(output, Tensor) else output
        marks.append((names[module], output.detach().requires_grad_()))
        return marks[-1][1].clone()

    with torch.enable_grad(), ExitStack() as hooks:
        for module in names:
            is_layer = isinstance(module, nn.Linear) or not module._modules
            if is_layer and any(weight.dim() > 1 for weight in module.parameters(recurse=False)):
                hooks.enter_context(module.register_forward_hook(cut))
        results = [x for x in tree_leaves(call.on(model)) if getattr(x, "requires_grad", False)]
        if not (marks and results):  # such as the indices of the largest outputs
            return [name for name, _ in marks[-1:]]
        total = [x.sum() for x in results]
        gradients = torch.autograd.grad(total, [x for _, x in marks], allow_unused=True)
    reached = (name for (name, _), grad in zip(marks, gradients, strict=True) if grad is not None)
    return list(dict.fromkeys(reached))


def inputs_of(
    model: nn.Module, names: list[str], calls: Iterable[Call], enough: int
) -> dict[str, list[Tensor]]:
    """Rows of each layer's input, without padding, until each layer has `enough`."""
    found: dict[str, list[Tensor]] = {name: [] for name in names}
    for call in calls:
        writes = _has_decoder(model) and not _has_decoder_text(call)
        generates = writes and hasattr(model, "generate")
        for name, x in _seen(model, names, call, generates):
            mask = None if generates else _real_positions(model, call)
            is_masked = mask is not None and mask.shape == x.shape[:-1]
            found[name].append((x[mask] if is_masked else x.reshape(-1, x.shape[-1])).clone())
        if all(sum(map(len, rows)) >= enough for rows in found.values()):
            break
    return found


def are_positions(model: nn.Module, call: Call, rows: Tensor) -> bool:
    """Whether the call gave a layer several `rows` for each entry of its batch, as a text does."""
    return _has_decoder(model) or len(rows) > call.tensors()[0].shape[:1].numel()


def probe_for(model: nn.Module, call: Call) -> Call | None:
    """A small call that the model takes, with none of the user's values. None if none is found."""
    generator = torch.Generator().manual_seed(0)

    def made_up(x: Tensor) -> Tensor:
        if x.is_floating_point():  # as a file stores it
            return torch.rand(x.shape, generator=generator, device="cpu").half().to(x.dtype)
        if (largest := int(x.max()) if x.numel() else 0) <= 1:  # such as a mask
            return torch.full(x.shape, max(largest, 0), dtype=x.dtype, device="cpu")
        # Tokens that are all alike would hide how attention works.
        ids = torch.randint(min(largest, _PROBE_IDS), x.shape, generator=generator, device="cpu")
        return ids.to(x.dtype)

    def first_entry(x: Tensor) -> Tensor:
        is_text = x.dim() == 2 and not x.is_floating_point()
        return x[:1, :_PROBE_TOKENS] if is_text else x[:1] if x.dim() else x

    if _has_decoder(model) and not _has_decoder_text(call):
        text = torch.arange(_PROBE_TOKENS).repeat(len(call.tensors()[0]), 1)
        call = Call(call.args, call.kwargs | {"decoder_input_ids": text})
    for outline in (call.map(first_entry), call):
        probe = outline.map(made_up)
        with suppress(Exception):  # the user's code may refuse such values in any way
            probe.map(lambda x: x.to(device_of(model), copy=True)).on(model)
            return probe
    return None


def _seen(
    model: nn.Module, names: list[str], call: Call, generates: bool
) -> list[tuple[str, Tensor]]:
    """A decoder that is given no text writes its own."""
    layers = {model.get_submodule(name): name for name in names}
    seen: list[tuple[str, Tensor]] = []

    def note(layer: nn.Module, args: Any, kwargs: Any) -> None:
        seen.append((layers[layer], (*args, *kwargs.values())[0]))
        if hasattr(model, "get_output_embeddings") and len(layers) == 1 and not generates:
            raise Reached  # such a head runs once, and is much of the model's time

    with ExitStack() as hooks, suppress(Reached):
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(note, with_kwargs=True))
        if generates:
            generate: Any = model.generate
            generate(*call.args, **call.kwargs, max_new_tokens=_GENERATED_TOKENS, do_sample=False)
        else:
            call.on(model)
    return seen


def _has_decoder(model: nn.Module) -> bool:
    return bool(getattr(getattr(model, "config", None), "is_encoder_decoder", False))


def _has_decoder_text(call: Call) -> bool:
    return bool({*call.kwargs} & {"labels", "decoder_input_ids", "decoder_inputs_embeds"})


def _real_positions(model: nn.Module, call: Call) -> Tensor | None:
    if _has_decoder(model) and "labels" in call.kwargs:
        return call.kwargs["labels"] >= 0
    mask = call.kwargs.get("decoder_attention_mask" if _has_decoder(model) else "attention_mask")
    return mask.bool() if isinstance(mask, Tensor) else None
