"""Recall against queries per second on real vectors: the LSH index, brute force and Faiss."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from alsh.experiments.benchmark.timing import interleaved, threads, timed_once
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, legend_below, median, named, panels, style
from alsh.experiments.reports.tables import Table, Value
from alsh.experiments.studies.vink.search_sets import THUMBNAILS, Crops, Sentences, vector_sets
from alsh.hashing import LSHIndex

PACKAGES = ("faiss-cpu",)
_K, _ROUNDS, _ALONE, _RECALL = 10, 5, 10, 95
_OURS, _GRAPH = "sign codes", "Faiss HNSW"
_LOOKS = [_OURS, _GRAPH, "Faiss IVF fast scan", "Faiss IVF", "hash tables", "brute force"]
_MOST_FOR_EXACT = 100_000  # vectors; beyond them a second exact search would only cost time
Searches = dict[str, "Search"]  # by method|setting


class Settings(TypedDict):
    dataset: str
    side: int
    queries: int
    tables: int
    extra_bits: int
    probes: list[int]
    candidates: NotRequired[list[int]]  # records of earlier releases lack these three
    crops: NotRequired[Crops]
    sentences: NotRequired[Sentences]


class Conditions(Settings):
    features: int
    batch: int
    faiss: bool


class Point(TypedDict):
    size: int
    name: str  # method|setting
    recall: float
    seconds: list[float]
    bytes: int
    data: NotRequired[str]
    build_seconds: NotRequired[float]
    seconds_alone: NotRequired[list[float]]  # for calls with one query


class Record(TypedDict):
    settings: Conditions
    points: list[Point]


class Search(NamedTuple):
    run: Callable[[Tensor], Any]  # from queries to ids
    nbytes: int
    build_seconds: float


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("lsh-search")
    has_faiss, features = find_spec("faiss") is not None, []
    points: list[Point] = []
    for data, vectors, queries in vector_sets(setup, settings):
        print(f"{len(vectors):,} {data}", flush=True)
        searches = dict(_ours(vectors, settings, data == THUMBNAILS, setup.cfg.seed))
        searches |= _faiss(vectors) if has_faiss else {}
        if len(vectors) <= _MOST_FOR_EXACT:
            searches["brute force|torch"] = Search(
                partial(_brute_force, vectors), vectors.nbytes, 0
            )
        points += _compare(data, vectors, queries, searches)
        features.append(vectors.shape[1])
        batch = len(queries) // _ROUNDS
    used: Conditions = {**settings, "features": features[0], "batch": batch, "faiss": has_faiss}
    return {"settings": used, "points": points}


def _compare(data: str, vectors: Tensor, queries: Tensor, searches: Searches) -> list[Point]:
    batches = queries.split(len(queries) // _ROUNDS)[:_ROUNDS]
    found: dict[str, list[Any]] = {name: [] for name in searches}

    def together(name: str, batch: Tensor) -> None:
        found[name].append(searches[name].run(batch))

    def alone(name: str, rows: list[Tensor]) -> None:
        for row in rows:
            searches[name].run(row)

    singles = [batch[:_ALONE].split(1) for batch in batches]
    with threads(1), threadpool_limits(1):
        seconds = interleaved(
            {n: partial(together, n) for n in searches}, [batches[0][:1], *batches]
        )
        each = interleaved({n: partial(alone, n) for n in searches}, singles, warm_up=0)
    truth = _brute_force(vectors, torch.cat(batches)).numpy()
    return [
        {
            "data": data,
            "size": len(vectors),
            "name": name,
            "recall": float(
                (np.concatenate(found[name][1:])[:, :, None] == truth[:, None]).any(1).mean()
            ),
            "seconds": seconds[name],
            "seconds_alone": [float(f"{total / len(singles[0]):.4g}") for total in each[name]],
            "bytes": search.nbytes,
            "build_seconds": search.build_seconds,
        }
        for name, search in searches.items()
    ]


def _brute_force(vectors: Tensor, queries: Tensor) -> Tensor:
    return torch.cat([(part @ vectors.T).topk(_K).indices for part in queries.split(100)])


def _ours(
    vectors: Tensor, settings: Settings, tables: bool, seed: int
) -> Iterator[tuple[str, Search]]:
    def build(**own: Any) -> LSHIndex:
        index = LSHIndex(vectors.shape[1], "cosine", seed=seed, **own)
        index.add(vectors)
        index.query(vectors[0])  # which finishes the build
        return index

    def search(index: LSHIndex, own: dict[str, Any], queries: Tensor) -> Tensor:
        return index.query(queries, _K, **own).ids

    index, seconds = timed_once(build)
    for count in [*settings["candidates"], None]:
        run = partial(search, index, {"candidates": count})
        setting = f"{count} candidates" if count else "default"
        yield f"{_OURS}|{setting}", Search(run, index.nbytes, seconds)
    if tables:
        bits = len(vectors).bit_length() + settings["extra_bits"]
        index, seconds = timed_once(partial(build, bits=bits, tables=settings["tables"]))
        for probes in settings["probes"]:
            run = partial(search, index, {"probes": probes})
            yield f"hash tables|{bits} bits, {probes} probes", Search(run, index.nbytes, seconds)


def _faiss(vectors: Tensor) -> Searches:
    faiss: Any = import_module("faiss")  # its type stubs lack much of it

    def build(recipe: str) -> Any:
        index = faiss.index_factory(vectors.shape[1], recipe, faiss.METRIC_INNER_PRODUCT)
        index.train(vectors.numpy())
        index.add(vectors.numpy())
        return index

    def search(index: Any, settings: Any, queries: Tensor) -> Any:
        return index.search(queries.numpy(), _K, params=settings)[1]

    lists, graph = round(len(vectors) ** 0.5), faiss.SearchParametersHNSW
    probing = {
        f"nprobe {n}": faiss.SearchParametersIVF(nprobe=n) for n in (2, 4, 8, 12, 16, 32, 64)
    }
    refining = {
        f"{name}, refine {_K * factor}": faiss.IndexRefineSearchParameters(
            k_factor=factor, base_index_params=inner
        )
        for name, inner in probing.items()
        for factor in (2, 4, 8, 16)
    }
    kinds: dict[str, tuple[str, dict[str, Any]]] = {
        "Faiss IVF": (f"IVF{lists},Flat", probing),
        "Faiss IVF fast scan": (f"IVF{lists},PQ{vectors.shape[1] // 2}x4fsr,RFlat", refining),
        _GRAPH: (
            "HNSW16",
            {f"efSearch {n}": graph(efSearch=n) for n in (10, 16, 24, 32, 48, 64, 128, 256)},
        ),
    }
    searches = {}
    for method, (recipe, options) in kinds.items():
        index, seconds = timed_once(partial(build, recipe))
        held = faiss.serialize_index(index).nbytes
        for name, settings in options.items():
            searches[f"{method}|{name}"] = Search(partial(search, index, settings), held, seconds)
    return searches


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    note = (
        f"Cosine search for the 10 nearest, on one thread, with {settings['batch']} queries to a call "
        f"unless alone. Thumbnails are centred {settings['side']}x{settings['side']} images "
        f"({named(settings['dataset'])}) of {settings['features']} values, with test images as queries. "
        "Memory includes the vectors. Each index is built once."
    )
    if "crops" in settings:
        note += (
            f" Crops are quarters of the same images, at {settings['crops']['side']} pixels. Sentences are "
            f"clauses of {' and '.join(settings['sentences']['texts'])}, embedded by "
            f"{settings['sentences']['model']}."
        )
    labels = ["data", "vectors", "method"]
    table = Table("lsh-search", "Nearest-neighbour search", [*labels, "setting"], [note])
    table.show({"recall (%)": "recall", "queries per second": "per second"})
    between = (
        f"Rates at a recall of {_RECALL}% are interpolated between each method's best settings."
    )
    summary = Table("lsh-search-summary", f"Search at {_RECALL}% recall", labels, [note, between])
    sets: dict[tuple[str, int], dict[str, list[Point]]] = defaultdict(lambda: defaultdict(list))
    for point in record["points"]:
        key, (method, setting) = (
            (point.get("data", THUMBNAILS), point["size"]),
            point["name"].split("|"),
        )
        sets[key][method].append(point)
        table.add([*key, method, setting], _metrics(point, settings["batch"]))
    columns = min(3, len(sets))
    figure, axes = panels(-(-len(sets) // columns), columns, width=4.0, height=3.0)
    for panel, (key, methods) in zip(axes, sets.items(), strict=False):
        rows = {method: _summary(points, settings["batch"]) for method, points in methods.items()}
        for method, points in methods.items():
            ours, graph = (rows.get(m, {}).get("per second") for m in (method, _GRAPH))
            gain = {"over HNSW (x)": ours / graph} if ours and graph else {}
            summary.add([*key, method], {**rows[method], **gain})
            curve = _best_settings(points, "seconds", settings["batch"])
            look = style(_LOOKS.index(method) + 2 if method in _LOOKS else 0)
            panel.semilogy(*zip(*curve, strict=True), label=method, **look)
        if not settings["faiss"]:
            table.add([*key, "Faiss", "not installed"], {"recall (%)": None})
        panel.set(
            xlabel="Recall of the 10 nearest (%)", ylabel="Queries per second", xlim=(70, 100.5)
        )
        panel.set_title(f"{key[1]:,} {key[0]}")
    for panel in axes[len(sets) :]:
        panel.remove()
    rates = summary.spans("per second", "method", data=key[0], vectors=key[1]) or "unknown"
    finding = (
        f"In {key[1]:,} {key[0]} at a recall of {_RECALL}%, the queries per second are {rates}."
    )
    out.table(table, finding)
    out.table(summary, finding)
    legend_below(figure, 6)
    out.figure("lsh-search", figure, "Cosine search: each method's best settings")


def _metrics(point: Point, batch: int) -> dict[str, Value]:
    return {
        "recall (%)": 100 * point["recall"],
        "queries per second": batch / median(point["seconds"]),
        "memory (MB)": point["bytes"] / 1e6,
    }


def _best_settings(points: list[Any], times: str, batch: int) -> list[tuple[float, float]]:
    """The recall and rate of those that no other beats in both, by rising recall."""
    pairs = [(100 * point["recall"], batch / median(point[times])) for point in points]
    return sorted(p for p in pairs if not any(q[0] >= p[0] and q[1] > p[1] for q in pairs))


def _summary(points: list[Point], batch: int) -> dict[str, float]:
    row = {"build (s)": points[0]["build_seconds"]} if "build_seconds" in points[0] else {}
    for name, times, size in (("per second", "seconds", batch), ("alone", "seconds_alone", 1)):
        if times in points[0] and max(point["recall"] for point in points) >= _RECALL / 100:
            recalls, rates = np.array(_best_settings(points, times, size)).T
            row[name] = float(np.exp(np.interp(_RECALL, recalls, np.log(rates))))
    return row
