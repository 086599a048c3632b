"""Each layer's kernel, time and rate of arithmetic, in one fast model."""

from collections.abc import Mapping
from typing import TypedDict

from torch import Tensor, nn

import alsh
from alsh.experiments.reports.output import named
from alsh.experiments.reports.tables import Table, Value, listed


class Layer(TypedDict):
    name: str
    kernel: str
    seconds: float
    macs: int
    nonzero_macs: int


def measure_layers(fast: nn.Module, images: list[Tensor]) -> list[Layer]:
    return [
        {
            "name": row.name,
            "kernel": row.kernel,
            "seconds": float(f"{row.seconds:.3g}"),
            "macs": round(row.macs),
            "nonzero_macs": round(row.nonzero_macs),
        }
        for row in alsh.summary(fast, images).layers
    ]


def layer_table(name: str, networks: Mapping[str, list[Layer]]) -> tuple[Table, str]:
    """With its finding."""
    note = (
        "A layer's time includes what is fused into it. Rates count the MACs of direct convolution, "
        "zeros too, so Winograd and zero skipping can pass the core's peak."
    )
    table = Table(name, "Each layer's kernel and rate", ("network", "layer"), [note])
    for network, layers in networks.items():
        for layer in layers:
            metrics: dict[str, Value] = {
                "kernel": layer["kernel"],
                "time (ms)": 1e3 * layer["seconds"],
                "GMAC/s": layer["macs"] / layer["seconds"] / 1e9,
                "non-zero inputs (%)": 100 * layer["nonzero_macs"] / layer["macs"],
            }
            table.add((network, layer["name"]), metrics)
    slowest = {
        network: max(own, key=lambda layer: layer["seconds"]) for network, own in networks.items()
    }
    parts = (
        f"{layer['name']} in {named(network)} "
        f"({layer['seconds'] / sum(own['seconds'] for own in networks[network]):.0%})"
        for network, layer in slowest.items()
    )
    return table, f"The layer with the largest share of the time is {listed(parts)}."
