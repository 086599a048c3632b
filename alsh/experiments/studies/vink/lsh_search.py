"""Recall against queries per second on real images: the LSH index, brute force and Faiss."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, TypedDict

import torch
from torch import Tensor
from torch.nn import functional as F

from alsh.experiments.benchmark.timing import interleaved, threads
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, legend_below, median, named, panels, style
from alsh.experiments.reports.tables import Table, listed
from alsh.experiments.studies.common.small_models import as_tensors
from alsh.hashing import LSHIndex

PACKAGES = ("faiss-cpu",)
_K = 10
# By "method|setting": a search from queries to ids, and the bytes that its index holds.
Searches = dict[str, tuple[Callable[[Tensor], Tensor], int]]


class Settings(TypedDict):
    dataset: str
    side: int
    queries: int
    tables: int
    extra_bits: int
    probes: list[int]


class Conditions(Settings):
    features: int
    batch: int
    faiss: bool


class Point(TypedDict):
    size: int
    name: str
    recall: float
    seconds: list[float]
    bytes: int


class Record(TypedDict):
    settings: Conditions
    points: list[Point]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("lsh-search")
    (train, _), (test, _) = as_tensors(setup.images(settings["dataset"], 32))
    order = torch.randperm(len(train), generator=torch.Generator().manual_seed(setup.cfg.seed))
    stored, queries = (F.adaptive_avg_pool2d(x, settings["side"]).flatten(1) for x in (train, test))
    stored, queries = (
        F.normalize(x - stored.mean(0)).contiguous() for x in (stored[order], queries)
    )
    batches = queries[: settings["queries"]].chunk(5)
    has_faiss = find_spec("faiss") is not None
    points: list[Point] = []
    for size in (len(stored) // 10, len(stored)):
        vectors = stored[:size]
        searches: Searches = {"brute force|torch": (partial(_brute_force, vectors), vectors.nbytes)}
        searches |= _ours(vectors, settings, setup.cfg.seed) | (
            _faiss(vectors) if has_faiss else {}
        )
        with threads(1):
            seconds = interleaved(
                {name: run for name, (run, _) in searches.items()}, [batches[0], *batches]
            )
        truth = _brute_force(vectors, torch.cat(batches))
        for name, (run, held) in searches.items():
            found = (run(torch.cat(batches))[:, :, None] == truth[:, None]).any(1).float().mean()
            points.append(
                {
                    "size": size,
                    "name": name,
                    "recall": float(found),
                    "seconds": seconds[name],
                    "bytes": held,
                }
            )
    used: Conditions = {
        **settings,
        "features": stored.shape[1],
        "batch": len(batches[0]),
        "faiss": has_faiss,
    }
    return {"settings": used, "points": points}


def _brute_force(vectors: Tensor, queries: Tensor) -> Tensor:
    return torch.cat([(part @ vectors.T).topk(_K).indices for part in queries.split(100)])


def _ours(vectors: Tensor, settings: Settings, seed: int) -> Searches:
    bits = len(vectors).bit_length() + settings["extra_bits"]
    index = LSHIndex(vectors.shape[1], "cosine", bits=bits, tables=settings["tables"], seed=seed)
    index.add(vectors)

    def search(probes: int, queries: Tensor) -> Tensor:
        return index.query(queries, _K, probes=probes).ids

    return {
        f"LSHIndex|{bits} bits, {p} probes": (partial(search, p), index.nbytes)
        for p in settings["probes"]
    }


def _faiss(vectors: Tensor) -> Searches:
    import faiss

    lists = round(len(vectors) ** 0.5)
    kinds: dict[str, tuple[str, str, list[int]]] = {
        "Faiss flat": ("Flat", "", [0]),
        "Faiss IVF": (f"IVF{lists},Flat", "nprobe", [1, 4, 16]),
        "Faiss HNSW": ("HNSW16", "efSearch", [10, 32, 128]),
    }

    def search(index: Any, knob: str, value: int, queries: Tensor) -> Tensor:
        if knob:
            faiss.ParameterSpace().set_index_parameter(index, knob, value)
        return torch.from_numpy(index.search(queries.numpy(), _K)[1])

    searches: Searches = {}
    faiss.omp_set_num_threads(1)
    for method, (recipe, knob, values) in kinds.items():
        index = faiss.index_factory(vectors.shape[1], recipe, faiss.METRIC_INNER_PRODUCT)
        index.train(vectors.numpy())
        index.add(vectors.numpy())
        held = faiss.serialize_index(index).nbytes
        for value in values:
            searches[f"{method}|{f'{knob} {value}' if knob else 'exact'}"] = (
                partial(search, index, knob, value),
                held,
            )
    return searches


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    note = (
        f"Cosine search for the 10 nearest images ({named(settings['dataset'])}), as centred "
        f"{settings['side']}x{settings['side']} thumbnails of {settings['features']} values. Test images "
        f"are the queries, {settings['batch']} to a call, on one thread. Memory includes the vectors."
    )
    table = Table("lsh-search", "Nearest-neighbour search", ["images", "method", "setting"], [note])
    sizes = sorted({point["size"] for point in record["points"]})
    figure, axes = panels(1, len(sizes))
    for panel, size in zip(axes, sizes, strict=True):
        curves: dict[str, list[tuple[float, float]]] = {}
        for point in (point for point in record["points"] if point["size"] == size):
            method, setting = point["name"].split("|")
            recall, rate = 100 * point["recall"], settings["batch"] / median(point["seconds"])
            curves.setdefault(method, []).append((recall, rate))
            table.add(
                [size, method, setting],
                {
                    "recall (%)": recall,
                    "queries per second": rate,
                    "memory (MB)": point["bytes"] / 1e6,
                },
            )
        if not settings["faiss"]:
            table.add([size, "Faiss", "not installed"], {"recall (%)": None})
        for index, (method, curve) in enumerate(curves.items()):
            panel.semilogy(*zip(*curve, strict=True), label=method, **style(index))
        panel.set(
            xlabel="Recall of the 10 nearest (%)",
            ylabel="Queries per second",
            title=f"{size:,} images",
        )
    enough = {
        name: [rate for recall, rate in curve if recall >= 90] for name, curve in curves.items()
    }
    best = (
        f"{max(rates):.0f} for {name}" if rates else f"none for {name}"
        for name, rates in enough.items()
    )
    out.table(
        table,
        f"In {size:,} images at a recall of 90% or more, the queries per second are {listed(best)}.",
    )
    legend_below(figure, 5)
    out.figure("lsh-search", figure, f"Cosine search on {named(settings['dataset'])}")
