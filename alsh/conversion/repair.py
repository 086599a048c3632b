"""Fits pruned layers and their readers to the intact model, one by one from the input up."""

import copy
import warnings
from collections import Counter
from collections.abc import Collection

import torch
from torch import Tensor, nn

from alsh._base.ambient import device_of
from alsh._base.checks import some_of
from alsh.conversion.observing import Observations
from alsh.conversion.regression import eliminate, refit
from alsh.graph.calls import Call
from alsh.graph.loaders import images_of
from alsh.graph.lockstep import in_lockstep
from alsh.graph.state import evaluating, leaving_no_trace
from alsh.graph.tracing import has_own_methods
from alsh.graph.wiring import OUTPUT, by_channel, find_wiring
from alsh.nn.conv import ALSHConv2d, why_unsupported
from alsh.nn.geometry import PatchSample, repair_attributes
from alsh.nn.selectors import Fixed, Patch

# One layer's activations are held for all images at once, and each batch has a thread.
_MOST_PIXELS, _MOST_BATCHES = 256 * 224 * 224, 64


class Fitting:
    """Refits pruned layers to the intact model. What it records serves any pruning of `names`."""

    def __init__(
        self, intact: nn.Module, names: Collection[str], batches: list[Call], repair: bool
    ) -> None:
        self.intact, self.batches, self.repairs = intact, _within_limits(batches), repair
        self.wiring = find_wiring(intact, names, _smallest(intact, self.batches[0]))
        self.unfit = _why_unfit(intact, self.wiring.calls)
        self._rankings: dict[str, Tensor] = {}

    def observe(self, names: Collection[str], weighed: Collection[str]) -> None:
        """The `weighed` layers are those that get tables, or are ranked by their importance."""
        readers = [r for r in self.readers(names) if r not in self.unfit] if self.repairs else []
        self.seen = Observations(self.intact, self.wiring, self.batches, readers, weighed)

    def readers(self, names: Collection[str]) -> list[str]:
        found = {reader for name in names for reader in self.wiring.sources[name].readers}
        return [name for name in self.wiring.calls if name in found]

    def can_rebuild(self, name: str) -> bool:
        """Whether the layer's readers can make up for its dropped channels from the others."""
        source = self.wiring.sources[name]
        return self.repairs and source.is_private and not self.unfit.keys() & source.readers

    def covariance(self, name: str) -> Tensor:
        """Of the layer's channels, as its first reader gets them."""
        reader, channels = next(iter(self.wiring.sources[name].channels.items()))
        return self.seen.covariance(reader)[channels][:, channels]

    def ranking(self, name: str) -> Tensor:
        """A score for each filter; the lowest are dropped first."""
        if name not in self._rankings:
            if self.can_rebuild(name):
                order = list(eliminate(self.covariance(name), self._metric(name)))
                self._rankings[name] = torch.tensor(order).argsort().float()
            elif rows := list(self.seen.importance[name].values()):
                self._rankings[name] = torch.cat(rows).mean(0).sqrt()
            else:  # never reached in evaluation, like an auxiliary head
                weight = self.intact.get_parameter(f"{name}.weight".lstrip("."))
                self._rankings[name] = weight.detach().flatten(1).norm(dim=1)
        return self._rankings[name]

    def apply(self, model: nn.Module, names: Collection[str], repair: bool) -> None:
        """`model` is the intact one with the layers in `names` converted. It changes in place."""
        layers = {layer: name for name, layer in model.named_modules()}
        hashed = []
        for name in names:
            selector = model.get_submodule(name).selector
            if isinstance(selector, Patch) or type(selector) is Fixed:
                selector.calibrating = False
                if not selector.fitted:
                    selector.typical.copy_(self.ranking(name))
                    selector.fitted.fill_(True)
                hashed += [name] * isinstance(selector, Patch)
        refitted = [r for r in self.readers(names) if r not in self.unfit] if repair else []
        fitted = {}

        def visit(layer: nn.Conv2d | nn.Linear, inputs: dict[int, Tensor]) -> None:
            if layers[layer] in refitted:
                self._refit(layers[layer], layer, inputs)
            if layers[layer] in hashed and isinstance(layer, ALSHConv2d):
                self._fit_tables(layers[layer], layer, inputs)
            fitted[layer] = copy.deepcopy(layer.state_dict())

        order = [model.get_submodule(n) for n in self.wiring.calls if n in (*refitted, *hashed)]
        with leaving_no_trace(model, device_of(model)), evaluating(model):
            in_lockstep(model, self.batches, order, visit)
        for layer, state in fitted.items():  # of all that the pass changed, only these stay
            layer.load_state_dict(state)

    def warn_of_unrepaired(self, names: Collection[str]) -> None:
        left = [f"{r} ({self.unfit[r]})" for r in self.readers(names) if r in self.unfit]
        if left:
            warnings.warn(f"not repaired: {some_of(left)}", stacklevel=4)
        if not any(
            reader is not OUTPUT for n in names for reader in self.wiring.sources[n].readers
        ):
            warnings.warn("nothing was repaired: no layer reads a converted one", stacklevel=4)

    def _metric(self, name: str) -> Tensor:
        total = torch.zeros((), dtype=torch.float64)
        for reader, channels in self.wiring.sources[name].channels.items():
            weight = self.intact.get_parameter(f"{reader}.weight").detach().cpu().float()
            own = weight.unflatten(1, (-1, self.wiring.pixels[reader]))[:, channels]
            outgoing = own.transpose(0, 1).flatten(1)  # (channels, all weights that read one)
            total = total + outgoing @ outgoing.T
        return total

    def _refit(self, name: str, layer: nn.Conv2d | nn.Linear, inputs: dict[int, Tensor]) -> None:
        repair_attributes(layer)
        pixels = self.wiring.pixels.get(name, 1)
        if isinstance(layer, nn.Conv2d):
            rows = {i: self._patches(layer, i, x) for i, x in inputs.items()}
        else:
            rows = {i: self.seen.sample(i, by_channel(layer, x, pixels)) for i, x in inputs.items()}
        if not (both := _paired(rows, self.seen.targets[name])):
            return
        stored = layer.weight.data.movedim(1, -1)  # channels last, like a patch
        weight = stored.flatten(1).to("cpu", torch.float32)
        bias = None if layer.bias is None else layer.bias.detach().to("cpu", torch.float32)
        if pixels == 1:
            weight, bias = refit(*both, weight, bias)
        else:  # an image is only one row for this layer, but many for a map between channels
            identity = torch.eye(both[0].shape[1], dtype=torch.float32)
            mixing, shift = refit(*both, identity, None if bias is None else 0 * identity[0])
            maps = weight.unflatten(1, (-1, pixels))  # (outputs, channels, pixels)
            weight = (mixing.T @ maps).flatten(1)
            bias = None if bias is None or shift is None else bias + maps.sum(2) @ shift
        stored.copy_(weight.view(stored.shape))
        if layer.bias is not None and bias is not None:
            layer.bias.data.copy_(bias)
        if isinstance(layer, ALSHConv2d):
            layer.update_tables()

    def _fit_tables(self, name: str, layer: ALSHConv2d, inputs: dict[int, Tensor]) -> None:
        assert isinstance(layer.selector, Patch)
        rows = {i: self._patches(layer, i, x, layer.selector.shared) for i, x in inputs.items()}
        if both := _paired(rows, self.seen.importance[name]):
            layer.selector.fit_tables(layer, *both)

    def _patches(self, conv: nn.Conv2d, number: int, x: Tensor, shared: int = 1) -> Tensor:
        x = x[None] if x.dim() == 3 else x
        sample = PatchSample(conv, x, self.seen.rows[number], shared)
        return sample.take(x).to("cpu", torch.float32)


def _paired(rows: dict[int, Tensor], wanted: dict[int, Tensor]) -> tuple[Tensor, Tensor] | None:
    """Without the batches whose path or size the pruning has changed."""
    numbers = [i for i in rows if i in wanted and len(wanted[i]) == len(rows[i]) > 0]
    if not numbers:
        return None
    return torch.cat([rows.pop(i) for i in numbers]), torch.cat([wanted[i] for i in numbers])


def _why_unfit(model: nn.Module, calls: Counter[str]) -> dict[str, str]:
    uses = Counter(p for module in model.modules() for p in module.parameters(recurse=False))
    reasons = {}
    for name, count in calls.items():
        layer = model.get_submodule(name)
        if type(layer) is nn.Linear and isinstance(layer.weight, nn.Parameter):
            reason = "its forward was replaced" if has_own_methods(layer) else None
        else:
            reason = why_unsupported(layer)
        if count > 1 or any(uses[parameter] > 1 for parameter in layer.parameters()):
            reason = "its weights serve in several places"
        if reason:
            reasons[name] = reason
    return reasons


def _is_one_tensor(call: Call) -> bool:
    return len(call.tensors()) == 1 and call.tensors()[0].dim() == 4


def _smallest(model: nn.Module, batch: Call) -> Call:
    """Two images, unless the model takes only its own batch size."""
    try:
        small = batch.map(lambda x: x[:2]) if _is_one_tensor(batch) else batch
        with leaving_no_trace(model, device_of(model)), evaluating(model):
            small.clone().on(model)
    except (RuntimeError, ValueError, IndexError, AssertionError):
        return batch
    return small


def _within_limits(batches: list[Call]) -> list[Call]:
    kept, pixels = [], 0
    for batch in batches:
        kept.append(batch)
        pixels += sum(x[:, 0].numel() for x in images_of(batch))
        if pixels >= _MOST_PIXELS:
            break
    if len(kept) > _MOST_BATCHES and all(map(_is_one_tensor, kept)):
        tensors = [batch.tensors()[0] for batch in kept]
        if len({x.shape[1:] for x in tensors}) == 1:
            kept = [kept[0].with_tensors([x]) for x in torch.cat(tensors).chunk(_MOST_BATCHES)]
    return kept[:_MOST_BATCHES]
