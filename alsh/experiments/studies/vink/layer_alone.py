"""A wide layer alone, beside its peers: how many candidates each needs, and its time for one token."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.errors import UserError
from alsh.experiments.studies.vink.layer_peers import Finder, builders
from alsh.graph.copying import twin

OURS, DEFAULT = "sign codes", "sign codes, default"
OTHER_LAYERS_MB = 160  # about what distilgpt2 reads between two calls of its output layer


class Method(TypedDict):
    candidates: int
    agreement: dict[str, float]  # by text


def _with_candidates(layer: Any, candidates: int) -> Any:
    own = twin(layer)
    own.keep = candidates / layer.out_features
    return own


def finders_for(
    dense: nn.Linear, layer: Any, calibration: Tensor, folder: Path, with_peers: bool
) -> dict[str, Finder | None]:
    if dense.bias is not None:
        raise UserError("this study's peers need an output layer without a bias")

    def ours(candidates: int) -> Callable[[Tensor], Any]:
        own = _with_candidates(layer, candidates)
        return lambda x: own(x).numpy().argmax(1)

    row_bytes = layer.signs.nbytes // layer.out_features
    peers = builders(dense.weight.detach(), calibration, row_bytes, folder) if with_peers else {}
    return {DEFAULT: ours, OURS: ours} | {
        n: build() if build else None for n, build in peers.items()
    }


def tuned(
    dense: nn.Linear,
    layer: Any,
    finders: dict[str, Finder | None],
    inputs: dict[str, Tensor],
    settings: Any,
) -> dict[str, Method | None]:
    truth = {kind: _in_parts(lambda x: dense(x).argmax(1), x) for kind, x in inputs.items()}

    def agreement(find: Callable[[Tensor], Any], kind: str, rows: Any = slice(None)) -> Any:
        return _in_parts(find, inputs[kind][rows]) == truth[kind][rows]

    def fewest(finder: Finder) -> int:
        """Doubles the candidates, trying again only the inputs that were missed."""
        missed, candidates = np.arange(len(truth["validation"])), 1
        allowed = (1 - settings["agreement"]) * len(missed)
        while 2 * candidates <= min(settings["most_candidates"], dense.out_features):
            missed = missed[~agreement(finder(candidates), "validation", missed)]
            if len(missed) <= allowed:
                break
            candidates *= 2
        return candidates

    methods: dict[str, Method | None] = dict.fromkeys(finders)
    for name, finder in finders.items():
        if finder is not None:
            count = layer.candidates if name == DEFAULT else fewest(finder)
            tests = [kind for kind in inputs if kind != "validation"]
            shares = {kind: float(agreement(finder(count), kind).mean()) for kind in tests}
            methods[name] = {"candidates": count, "agreement": shares}
    return methods


def layer_seconds(
    dense: nn.Linear,
    layer: Any,
    finders: dict[str, Any],
    methods: dict[str, Method | None],
    states: Tensor,
    rounds: int,
) -> Seconds:
    weight = dense.weight.detach().numpy()
    timed: dict[str, Any] = {"dense/torch": dense, "dense/numpy": lambda x: weight @ x.numpy()[0]}
    for name, method in methods.items():
        if method is not None:
            make = partial(_with_candidates, layer) if name in (OURS, DEFAULT) else finders[name]
            timed[name] = make(method["candidates"])
    other_layers = nn.Linear(1024, OTHER_LAYERS_MB * 256)
    rows = states[torch.arange(rounds + 2) * 61 % len(states)].split(1)
    with threads(1), threadpool_limits(1):
        return interleaved(timed, rows, 2, before=partial(other_layers, torch.ones(1, 1024)))


def _in_parts(find: Callable[[Tensor], Any], inputs: Tensor) -> Any:
    return np.concatenate([np.asarray(find(x)) for x in inputs.split(64)])
