"""Writes a convolution stack in ncnn's format, with ReLU fused as its own optimiser would."""

import operator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, fx, nn
from torch.fx.passes.shape_prop import ShapeProp


def write_ncnn(model: nn.Module, example: Tensor, folder: Path) -> tuple[Path, Path, str]:
    """Returns the two files and the output's name. The input is called x."""
    traced = fx.symbolic_trace(model)
    modules = dict(traced.named_modules())
    fused = set()
    for node in list(traced.graph.nodes):
        module = modules.get(node.target) if node.op == "call_module" else None
        source = node.args[0] if module is not None else node
        fuses = isinstance(module, nn.ReLU) and isinstance(modules.get(source.target), nn.Conv2d)
        if isinstance(module, nn.Identity) or fuses:
            fused |= {source} if fuses else set()
            node.replace_all_uses_with(source)
            traced.graph.erase_node(node)
    shapes = {node.name: node.meta for node in traced.graph.nodes}
    ShapeProp(traced).propagate(example)
    lines, blobs, content = [], 0, b""
    unread: dict[fx.Node, list[str]] = {}
    for node in traced.graph.nodes:
        inputs = [unread[source].pop() for source in node.all_input_nodes]
        if node.op == "output":
            break
        module = modules.get(node.target) if node.op == "call_module" else None
        kind, settings = _layer(node, module, node in fused)
        name = "x" if node.op == "placeholder" else f"{node.name}_out"
        channels, height, width = shapes[node.name]["tensor_meta"].shape[1:]
        hint = f"-23330=4,3,{width},{height},{channels}"  # lets ncnn choose its Winograd tile
        pairs = [f"{key}={value}" for key, value in settings.items()]
        lines.append(
            " ".join([kind, node.name, str(len(inputs)), "1", *inputs, name, hint, *pairs])
        )
        unread[node], blobs = [name], blobs + 1
        if len(node.users) > 1:  # a blob has one reader
            unread[node] = [f"{name}{i}" for i in range(len(node.users))]
            hints = f"-23330={4 * len(node.users)}" + f",3,{width},{height},{channels}" * len(
                node.users
            )
            lines.append(
                f"Split {node.name}_split 1 {len(node.users)} {name} {' '.join(unread[node])} {hints}"
            )
            blobs += len(node.users)
        if isinstance(module, nn.Conv2d):  # four zero bytes announce raw float32
            arrays = [np.ascontiguousarray(p.detach().numpy(), "<f4") for p in module.parameters()]
            content += bytes(4) + b"".join(array.tobytes() for array in arrays)
    (folder / "model.param").write_text("\n".join(["7767517", f"{len(lines)} {blobs}", *lines, ""]))
    (folder / "model.bin").write_bytes(content)
    return folder / "model.param", folder / "model.bin", inputs[0]


def _layer(node: fx.Node, module: Any, with_relu: bool) -> tuple[str, dict[int, int]]:
    """ncnn's layer type and numbered settings, for square kernels."""
    if node.op == "placeholder":
        return "Input", {}
    if isinstance(module, nn.Conv2d):
        values = (
            module.out_channels,
            module.kernel_size[0],
            module.dilation[0],
            module.stride[0],
            int(module.padding[0]),
            int(module.bias is not None),
            module.weight.numel(),
        )
        return "Convolution", dict(enumerate(values)) | {9: int(with_relu)}
    if isinstance(module, nn.MaxPool2d):
        values = (0, module.kernel_size, module.stride, module.padding)  # type: ignore[assignment]
        return "Pooling", dict(enumerate(values)) | {5: 1}  # 5=1 rounds the size down
    if isinstance(module, nn.ReLU):
        return "ReLU", {}
    if node.target is operator.add:
        return "BinaryOp", {0: 0}
    raise ValueError(f"cannot export {node.name} to ncnn")
