"""Measures filter responses on calibration data, and fits selectors to them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.autograd.graph import allow_mutation_on_saved_tensors

from alsh._base.ambient import CPU, device_of, preparing, undisturbed
from alsh.conversion.repair import Fitting
from alsh.graph.calls import Call, signature_of
from alsh.graph.checking import tensors_in
from alsh.graph.loaders import Batches, images_of, read_batches
from alsh.graph.state import evaluating, leaving_no_trace
from alsh.nn.compact import Compact
from alsh.nn.conv import ALSHConv2d
from alsh.nn.selectors.fitted import FittedSelector, strength

_HOST: dict[str, Any] = {"dtype": torch.float32, "device": "cpu"}
_GAIN_IMAGES = 1024
_MOST_PASSES = 8
_IMAGES_AT_ONCE = 64


class _SeenEnough(Exception):
    """Ends a forward pass after the last layer that is being measured."""


def fit_selectors(model: nn.Module, layers: list[ALSHConv2d], calibration: Batches) -> None:
    """Responses are measured before any of `layers` changes, and features after those before it have.

    So a selector learns to tell, from pruned input, which filters the intact model would use.
    Pruning makes some filters respond wrongly, and fitting to that would favour exactly those.
    """
    with preparing(layers[0].weight.device):
        fit_to_batches(model, layers, input_batches(model, calibration, layers[0].weight))


def fit_to_batches(model: nn.Module, layers: list[ALSHConv2d], batches: list[Call]) -> None:
    names = [n for n, layer in model.named_modules() if layer in layers and layer.selector.by_patch]
    hashed = [layer for layer in layers if layer.selector.by_patch]
    with _calibrating(model, hashed):
        if others := [layer for layer in layers if layer not in hashed]:
            _fit_all(model, others, batches)
        if hashed:
            fitting = Fitting(model, names, batches, repair=False)
            fitting.observe(names, weighed=names)
            fitting.apply(model, names, repair=False)


def _fit_all(model: nn.Module, layers: list[ALSHConv2d], batches: list[Call]) -> None:
    with _calibrating(model, layers):
        calls = _measure_gains(model, layers, batches)
        responses = _collect(model, calls, batches, _responses)
        for layer, rows in responses.items():
            if not _selector(layer).has_features:
                _fit(_selector(layer), rows[:, :0], rows)
        ordered = [layer for layer in responses if _selector(layer).has_features]
        size = max(1, -(-len(ordered) // _MOST_PASSES))
        for start in range(0, len(ordered), size):
            group = {layer: calls[layer] for layer in ordered[start : start + size]}
            features = _collect(model, group, batches, _features)
            if any(len(rows) != len(responses[layer]) for layer, rows in features.items()):
                responses |= _collect(model, group, batches, _responses)  # pruning changed the path
            for layer, rows in features.items():
                _fit(_selector(layer), rows, responses[layer])
        for layer in layers:
            if not _selector(layer).fitted:
                # Never reached in evaluation, like an auxiliary head: rank by weight norm.
                blank = Compact.full(layer.weight.new_zeros(1, layer.in_channels, 1, 1))
                norms = layer.weight.detach().flatten(1).norm(dim=1)[None]
                _fit(_selector(layer), _selector(layer).features(blank), norms)


def _selector(layer: nn.Module) -> FittedSelector:
    return cast(FittedSelector, layer.selector)


def input_batches(model: nn.Module, calibration: Batches, like: Tensor) -> list[Call]:
    batches: list[Call] = []
    for call in read_batches(calibration, signature_of(model.forward), "calibration", model):
        if not all(x.isfinite().all() for x in images_of(call)):
            raise ValueError("calibration holds NaN or infinite values")
        call = call.map(lambda x: x.to(like) if x.is_floating_point() else x.to(like.device))
        first, *others = call.tensors()
        if others or first.dim() != 4:
            batches.append(call)
        elif len(first):
            batches += [call.with_tensors([part]) for part in first.split(_IMAGES_AT_ONCE)]
    if not batches:
        raise ValueError(
            "calibration is empty; give at least one batch. An iterator can be read only once."
        )
    return batches


@contextmanager
def _calibrating(model: nn.Module, layers: list[ALSHConv2d]) -> Iterator[None]:
    for layer in layers:
        _selector(layer).calibrating = True
    try:
        with evaluating(model):
            yield
    finally:
        for layer in layers:
            _selector(layer).calibrating = False


@contextmanager
def _watching(
    model: nn.Module, layers: Iterable[nn.Module], hook: Callable[[Any, Tensor, Tensor], Any]
) -> Iterator[None]:
    """`hook` gets each layer's own input and output, as batches, before any hook of the user."""

    def batched(layer: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor | None:
        x = args[0] if args else kwargs["input"]
        if output.dim() == 4:
            return hook(layer, x, output)
        result = hook(layer, x[None], output[None])
        return None if result is None else result[0]

    with leaving_no_trace(model, device_of(model)), ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(
                layer.register_forward_hook(batched, with_kwargs=True, prepend=True)
            )
        yield


def _run(model: nn.Module, batch: Call) -> Any:
    try:
        return batch.clone().on(model)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            "the model does not take calibration's batches as they are; give its input alone, "
            f"first in a pair, or in a dict under its argument's name ({error})"
        ) from error


def _measure_gains(
    model: nn.Module, layers: list[ALSHConv2d], batches: list[Call]
) -> dict[nn.Module, int]:
    """A gain is the change in the model's output from dropping a channel, per unit of its strength.

    Gradients give it for any architecture. Returns each layer's number of calls in a forward pass.
    """
    seen: list[tuple[nn.Module, Tensor, Tensor]] = []
    calls: dict[nn.Module, int] = {}
    sums = {layer: torch.zeros(2, layer.out_channels, **_HOST) for layer in layers}

    def scale_channels(layer: nn.Module, _: object, output: Tensor) -> Tensor:
        gate = output.new_ones(*output.shape[:2], 1, 1, requires_grad=True)
        seen.append((layer, gate, strength(output.detach())))
        return output * gate

    generator = torch.Generator().manual_seed(0)
    images = 0
    with _watching(model, layers, scale_channels), torch.enable_grad():
        for x in batches:
            seen.clear()
            # Code written for inference may change what autograd has saved.
            with allow_mutation_on_saved_tensors(), _needing_gradients():
                probe = _random_probe(_run(model, x), generator)
                gates = [gate for _, gate, _ in seen]
                effects = torch.autograd.grad(probe, gates, materialize_grads=True) if seen else ()
            for (layer, _, strengths), effect in zip(seen, effects, strict=True):
                pair = torch.stack([effect.flatten(1).float(), strengths])
                sums[layer] += pair.square().sum(1).cpu()  # type: ignore[index]
            for layer, count in Counter(layer for layer, _, _ in seen).items():
                calls[layer] = max(count, calls.get(layer, 0))
            images += sum(map(len, images_of(x)))
            if images >= _GAIN_IMAGES:
                break
    for layer, (effect, strengths) in sums.items():
        if effect.any():
            gains = (effect / (strengths + 1e-6 * strengths.mean() + 1e-30)).sqrt()
            _selector(layer).gains.copy_(gains / gains.max())
    return calls


@contextmanager
def _needing_gradients() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "automatic differentiation" not in str(error):
            raise
        raise ValueError(
            f"calibration needs gradients, which this model's forward does not allow: {error}"
        ) from error


def _random_probe(output: Any, generator: torch.Generator) -> Tensor:
    """A random linear function of the output, whose squared change estimates the output's."""
    tensors = [t for t in tensors_in(output) if t.requires_grad]
    if not tensors:
        raise ValueError(
            "calibration needs a differentiable output: calibrate the model without its argmax, "
            "detach or torch.no_grad"
        )
    total = torch.zeros((), **_HOST)
    for tensor in tensors:
        direction = torch.randn(tensor.shape, generator=generator, **_HOST)
        if tensor.dim() == 2 and tensor.shape[1] > 1:  # a shift of all logits changes nothing
            direction -= direction.mean(1, keepdim=True)
        total = total + (tensor * direction.to(tensor.device)).sum().cpu()
    return total


def _features(layer: nn.Conv2d, x: Tensor, output: Tensor) -> Tensor:
    return _selector(layer).features(Compact.full(x))


def _responses(layer: nn.Conv2d, x: Tensor, output: Tensor) -> Tensor:
    selector = _selector(layer)
    if selector.fitted:
        return selector.responses(layer, Compact.full(x))
    return strength(output) * selector.gains  # the output already holds every filter


@torch.no_grad()
def _collect(
    model: nn.Module,
    calls: dict[nn.Module, int],
    batches: list[Call],
    measure: Callable[[nn.Conv2d, Tensor, Tensor], Tensor],
) -> dict[nn.Module, Tensor]:
    """A row for each image and call, of each layer in `calls` that runs."""
    rows: dict[nn.Module, list[Tensor]] = defaultdict(list)
    left = 0

    def note(layer: nn.Conv2d, x: Tensor, output: Tensor) -> None:
        nonlocal left
        rows[layer].append(measure(layer, x, output))
        left -= 1
        if left == 0:
            raise _SeenEnough

    with _watching(model, calls, note):
        for x in batches:
            left = sum(calls.values())
            with suppress(_SeenEnough):
                _run(model, x)
    return {layer: torch.cat(parts) for layer, parts in rows.items()}


@torch.no_grad()
def _fit(selector: FittedSelector, features: Tensor, responses: Tensor) -> None:
    x, y = features.cpu().double(), responses.cpu().double()
    if not y.isfinite().all():
        raise ValueError("the model gives NaN or infinite activations on the calibration data")
    with undisturbed(CPU):
        selector.fit(x, y)
    selector.fitted.fill_(True)
