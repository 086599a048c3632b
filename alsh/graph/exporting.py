"""Knowing when a forward pass is being recorded for use elsewhere."""

import torch


def is_exporting() -> bool:
    """Under torch.jit.trace, torch.export or either ONNX exporter, but not torch.compile."""
    return torch.jit.is_tracing() or torch.compiler.is_exporting()


def leave_graph(what: str, instead: str) -> None:
    """Before a choice that depends on values: ends torch.compile's graph, and refuses export."""
    if is_exporting():
        raise RuntimeError(
            f"{what} for each input, which a traced or exported graph cannot follow. {instead}"
        )
    if torch.compiler.is_dynamo_compiling():
        torch._dynamo.graph_break(msg=f"{what} for each input; compile with fullgraph=False")
