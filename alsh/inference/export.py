"""A model whose filters are fixed, as a smaller network of plain PyTorch layers to export."""

import torch
from torch import Tensor, fx, nn

from alsh.graph import patterns
from alsh.graph.copying import twin
from alsh.graph.known import own_layer
from alsh.graph.tracing import add_module, called_module, has_hooks, is_plain
from alsh.nn.compact import Compact, fill_channels
from alsh.nn.conv import ALSHConv2d, why_unsupported
from alsh.nn.geometry import repair_attributes


def has_fixed_filters(model: nn.Module) -> bool:
    """Whether the model has converted layers, and none of them looks at the input."""
    converted = any(isinstance(module, ALSHConv2d) for module in model.modules())
    return converted and not any(getattr(m, "chooses_by_input", False) for m in model.modules())


@own_layer
class Fill(nn.Module):
    """Puts the columns or channels that are `present` in their places, with zeros between."""

    places: Tensor

    def __init__(self, present: Tensor) -> None:
        super().__init__()
        self.register_buffer("places", torch.where(present, present.cumsum(0) - 1, present.sum()))

    def forward(self, x: Tensor) -> Tensor:
        return fill_channels(x, self.places)


def shrink(root: fx.GraphModule) -> fx.GraphModule:
    """Takes a prepared graph. Skipped filters go, and so do the weights that would read them."""
    present: dict[fx.Node, Tensor] = {}  # of each narrowed value, a mask over its dimension 1
    filled: dict[fx.Node, fx.Node] = {}
    for node in list(root.graph.nodes):
        layer, source = called_module(root, node), patterns.sole_input(node)
        dims = len(patterns.shape_of(node) or ())
        inputs = None if source is None else present.get(source)
        first = node.args[0] if node.args else None
        if source and dims == 4 and layer and not why_unsupported(layer) and not has_hooks(layer):
            outputs = _filters(layer)
            node.target = add_module(root, _narrowed(layer, nn.Conv2d, outputs, inputs))
            if outputs is not None:
                present[node] = outputs
        elif inputs is not None and dims == 2 and is_plain(layer, nn.Linear):
            node.target = add_module(root, _narrowed(layer, nn.Linear, None, inputs))
        elif inputs is not None and patterns.keeps_zero_channels(root, node, dims != 4):
            present[node] = inputs
        elif (
            isinstance(first, fx.Node) and first in present and patterns.flattens_images(root, node)
        ):
            _, _, height, width = first.meta["shape"]
            present[node] = present[first].repeat_interleave(height * width)
            node.op, node.target, node.args, node.kwargs = "call_method", "flatten", (first, 1), {}
        elif not patterns.is_batch_size(node):
            for narrow in [value for value in node.all_input_nodes if value in present]:
                if narrow not in filled:
                    with root.graph.inserting_after(narrow):
                        name = add_module(root, Fill(present[narrow]).eval())
                        filled[narrow] = root.graph.call_module(name, (narrow,))
                node.replace_input_with(narrow, filled[narrow])
    return fx.GraphModule(root, root.graph)


def _filters(conv: nn.Module) -> Tensor | None:
    if not isinstance(conv, ALSHConv2d):
        return None
    chosen = conv.select(Compact.full(conv.weight.new_zeros(1, conv.in_channels, 1, 1)))[0]
    mask = torch.zeros_like(conv.used).index_fill_(0, chosen, True)
    return None if mask.all() else mask


def _narrowed(
    layer: nn.Module,
    kind: type[nn.Conv2d | nn.Linear],
    outputs: Tensor | None,
    inputs: Tensor | None,
) -> nn.Module:
    small = twin(layer)
    small.__class__ = kind
    assert isinstance(small, (nn.Conv2d, nn.Linear))
    small._modules.clear()
    small._buffers.clear()
    vars(small).pop("_active_mask", None)
    if outputs is not None:
        small.weight = nn.Parameter(small.weight[outputs], False)
        small.bias = None if small.bias is None else nn.Parameter(small.bias[outputs], False)  # type: ignore[assignment]
    if inputs is not None:
        small.weight = nn.Parameter(small.weight[:, inputs], False)
    repair_attributes(small)
    return small
