"""Folding BatchNorm into the convolution before it."""

import copy
from collections import Counter
from typing import TypeVar

from torch import fx, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

from alsh.nn.tracing import called_module, is_plain, trace

Model = TypeVar("Model", bound=nn.Module)


def fold_batchnorm(model: Model) -> Model:
    """A copy in evaluation mode, with each BatchNorm2d that follows a plain Conv2d merged into it.

    Fold before `convert`: BatchNorm's shift makes a skipped channel non-zero, so the next layer
    has to read it. A folded BatchNorm becomes nn.Identity, and layer names stay as they were.
    """
    model = copy.deepcopy(model).eval()
    fold_in_place(model, trace(model))
    return model


def fold_in_place(model: nn.Module, graph: fx.Graph) -> None:
    uses = Counter(node.target for node in graph.nodes if node.op == "call_module")
    uses.update(n.target.rpartition(".")[0] for n in graph.nodes if n.op == "get_attr")
    for node in graph.nodes:
        norm = called_module(model, node)
        if not is_plain(norm, nn.BatchNorm2d) or norm.running_var is None:
            continue
        source = node.all_input_nodes[0]
        conv = called_module(model, source)
        if not is_plain(conv, nn.Conv2d) or len(source.users) > 1:
            continue
        if uses[node.target] == uses[source.target] == 1:
            assert norm.running_mean is not None
            conv.weight, conv.bias = fuse_conv_bn_weights(
                conv.weight,
                conv.bias,
                norm.running_mean,
                norm.running_var,
                norm.eps,
                norm.weight,
                norm.bias,
            )
            model.set_submodule(node.target, nn.Identity().eval())
