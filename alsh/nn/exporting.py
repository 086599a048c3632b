"""Knowing when a forward pass is being recorded for use elsewhere."""

import torch


def is_exporting() -> bool:
    """Under torch.jit.trace, torch.export or either ONNX exporter, but not torch.compile."""
    return torch.jit.is_tracing() or torch.compiler.is_exporting()


def refuse_export(what: str, instead: str) -> None:
    if is_exporting():
        raise RuntimeError(
            f"{what} for each input, which a traced or exported graph cannot follow. {instead}"
        )
