"""Structured projections against a dense product, by size."""

from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from alsh.experiments.studies.setup import Setup
from alsh.experiments.timing import interleaved, threads
from alsh.hashing import make_projection

_BLOCK = 2**11


def measure(setup: Setup) -> dict[str, Any]:
    settings = setup.settings("spinner-speed")
    generator = torch.Generator().manual_seed(setup.cfg.seed)
    cases = []
    for power in tqdm(settings["powers"], unit="size", disable=None):
        n = 2**power
        dense = torch.randn(min(n, _BLOCK), n, generator=generator).repeat(max(1, n // _BLOCK), 1)
        # The faster of two libraries counts as dense: MKL through torch, and NumPy's OpenBLAS.
        candidates: dict[str, Any] = {
            "dense/torch": _torch_product(dense),
            "dense/numpy": _numpy_product(dense),
        }
        candidates |= {
            name: make_projection(name, n, n, setup.cfg.seed) for name in settings["projections"]
        }
        for batch in (1, settings["batch_size"]):
            rounds = max(3, min(settings["rounds"], 2**31 // (n * n * batch)))
            inputs = torch.randn(rounds + 1, batch, n, generator=generator)
            with threads(1):
                cases.append(
                    {
                        "size": n,
                        "batch": batch,
                        "seconds": interleaved(candidates, inputs, repeat_for=0.003),
                    }
                )
    return {"settings": settings, "cases": cases}


def _torch_product(matrix: Tensor) -> Any:
    return lambda x: matrix @ x[0] if len(x) == 1 else x @ matrix.T


def _numpy_product(matrix: Tensor) -> Any:
    array = matrix.numpy()
    return lambda x: array @ x[0].numpy() if len(x) == 1 else x.numpy() @ array.T
