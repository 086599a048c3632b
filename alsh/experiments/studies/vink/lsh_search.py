"""Recall against queries per second on real vectors: the LSH index, Faiss, ScaNN and rabitqlib."""

import zlib
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from alsh.experiments.benchmark.timing import interleaved, threads, timed_once
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, legend_below, median, named, panels, style
from alsh.experiments.reports.tables import Table, Value, listed
from alsh.experiments.studies.vink.search_peers import (
    HNSW,
    LARGE,
    LIBRARIES,
    PROBES,
    K,
    Ladder,
    Search,
)
from alsh.experiments.studies.vink.search_sets import (
    THUMBNAILS,
    Crops,
    Sentences,
    Tokens,
    vector_sets,
)
from alsh.hashing import LSHIndex

PACKAGES = ("faiss-cpu", "rabitqlib", "scann")
_ROUNDS, _RECALL = 5, 95
_OURS, _DEFAULT, _TENSORS = "sign codes", "sign codes|default", "sign codes, as tensors"
_OWN = (_OURS, _TENSORS, "hash tables")
_SLOW = ("brute force", "hash tables")  # timed alone on fewer queries
_LOOKS = [_OURS, "SymphonyQG", "ScaNN", "RaBitQ IVF", "Faiss IVF fast scan", HNSW, "hash tables"]
Searches = dict[str, Search]  # by method|setting


class Settings(TypedDict):
    dataset: str
    side: int
    queries: int
    tables: int
    extra_bits: int
    probes: list[int]
    candidates: NotRequired[list[int]]  # records of earlier releases lack these four
    crops: NotRequired[Crops]
    sentences: NotRequired[Sentences]
    tokens: NotRequired[Tokens]


class Conditions(Settings):
    features: int
    batch: int
    faiss: bool
    absent: NotRequired[list[str]]  # the peers' libraries that were not installed


class Point(TypedDict):
    size: int
    name: str  # method|setting
    recall: float
    seconds: list[float]
    bytes: int
    data: NotRequired[str]
    build_seconds: NotRequired[float]
    seconds_alone: NotRequired[list[float]]  # for calls with one query
    change_seconds: NotRequired[dict[str, float]]  # to add or remove one vector, and then query


class Record(TypedDict):
    settings: Conditions
    points: list[Point]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("lsh-search")
    present, features = [name for name in LIBRARIES if find_spec(name)], []
    batch = settings["queries"] // _ROUNDS
    own = {key: value for key, value in settings.items() if not isinstance(value, dict)}
    points: list[Point] = []
    # One batch more is for choosing the settings.
    for data, *parts in vector_sets(setup, {**settings, "queries": batch * (_ROUNDS + 1)}):
        vectors, queries = (part.numpy() for part in parts)
        print(f"{len(vectors):,} {data}", flush=True)
        key = ["lsh-search", data, zlib.crc32(vectors.data), zlib.crc32(queries.data), own, present]
        work = partial(_compare, data, vectors, queries, settings, present, setup.cfg.seed)
        with threads(1), threadpool_limits(1):
            points += setup.remembered(key, work)
        features.append(vectors.shape[1])
    used: Conditions = {
        **settings,
        "features": features[0],
        "batch": batch,
        "faiss": "faiss" in present,
    }
    used["absent"] = [name for name in LIBRARIES if name not in present]
    return {"settings": used, "points": points}


def _compare(
    data: str, vectors: np.ndarray, queries: np.ndarray, settings: Settings, peers: Any, seed: int
) -> list[Point]:
    trial, *batches = np.split(queries, _ROUNDS + 1)
    index, seconds = timed_once(partial(_build, vectors, seed=seed))
    ladders = [*_sign_ladders(index, seconds, settings["candidates"])]
    if data == THUMBNAILS:
        ladders.append(_table_ladder(vectors, settings, seed))
    ladders += [ladder for name in peers for ladder in LIBRARIES[name](vectors)]
    searches = _worth_timing(ladders, trial, _brute_force(vectors, trial))
    for ladder in _sign_ladders(index, seconds, settings["candidates"], tensors=True):
        searches |= {n: s for n, s in ladder.items() if n.replace(_TENSORS, _OURS) in searches}
    searches[_DEFAULT] = Search(_search_with(index, None, None), index.nbytes, seconds)
    if vectors.size <= LARGE:
        searches["brute force|torch"] = Search(partial(_brute_force, vectors), vectors.nbytes, 0)
    points = _timed(data, vectors, batches, searches)
    points[list(searches).index(_DEFAULT)]["change_seconds"] = _change_seconds(index, trial)
    return points


def _worth_timing(ladders: list[Ladder], queries: np.ndarray, truth: np.ndarray) -> Searches:
    """Each method's settings that none of its others clearly beats on these queries."""
    tried: dict[str, list[tuple[float, float, str]]] = defaultdict(list)
    for ladder in ladders:
        recalls = [0.0, 0.0]
        for name, search in ladder.items():
            found, seconds = timed_once(partial(search.run, queries))
            recalls.append(recall := _recall(found, truth))
            tried[name.split("|")[0]].append((recall, seconds, name))
            if (
                recall > 0.985 or 0.5 < recall < recalls[-3] + 0.002
            ):  # more effort would gain little
                break
    every = {name: search for ladder in ladders for name, search in ladder.items()}
    return {
        name: every[name]
        for points in tried.values()
        for recall, seconds, name in points
        if recall >= min(0.85, max(points)[0])
        and not any(other >= recall and 1.1 * time < seconds for other, time, _ in points)
    }


def _timed(
    data: str, vectors: np.ndarray, batches: list[np.ndarray], searches: Searches
) -> list[Point]:
    found: dict[str, list[Any]] = {name: [] for name in searches}
    tensors = [torch.from_numpy(batch) for batch in batches]
    inputs: dict[str, Any] = {n: tensors if n.startswith(_TENSORS) else batches for n in searches}
    calls = {
        n: min(len(batches[0]), 10) if n.startswith(_SLOW) else len(batches[0]) for n in searches
    }
    singles = {n: [[x[i : i + 1] for i in range(calls[n])] for x in inputs[n]] for n in searches}

    def together(name: str, turn: int) -> None:
        found[name].append(searches[name].run(inputs[name][turn]))

    def alone(name: str, turn: int) -> None:
        run = searches[name].run
        for query in singles[name][turn]:
            run(query)

    seconds = interleaved({n: partial(together, n) for n in searches}, range(_ROUNDS), warm_up=0)
    each = interleaved({n: partial(alone, n) for n in searches}, range(_ROUNDS), warm_up=0)
    truth = _brute_force(vectors, np.concatenate(batches))
    return [
        {
            "data": data,
            "size": len(vectors),
            "name": name,
            "recall": _recall(np.concatenate(found[name]), truth),
            "seconds": seconds[name],
            "seconds_alone": [float(f"{total / calls[name]:.4g}") for total in each[name]],
            "bytes": search.nbytes,
            "build_seconds": search.build_seconds,
        }
        for name, search in searches.items()
    ]


def _change_seconds(index: LSHIndex, new: np.ndarray) -> dict[str, float]:
    def timed(change: Any) -> float:
        rounds = interleaved(
            {"": lambda n: (change(n), index.search(new[n], K))}, range(len(new)), 0
        )
        return median(rounds[""])

    return {"add": timed(lambda n: index.add(new[n])), "remove": timed(index.remove)}


def _recall(found: np.ndarray, truth: np.ndarray) -> float:
    return float((found.reshape(-1, K, 1) == truth[:, None]).any(1).mean())


def _brute_force(vectors: np.ndarray, queries: np.ndarray) -> np.ndarray:
    stored, parts = torch.from_numpy(vectors), torch.from_numpy(queries).split(100)
    return torch.cat([(part @ stored.T).topk(K).indices for part in parts]).numpy()


def _build(vectors: np.ndarray, **settings: Any) -> LSHIndex:
    index = LSHIndex(vectors.shape[1], "cosine", **settings)
    index.add(vectors)
    index.search(vectors[0])  # which finishes the build
    return index


def _search_with(index: LSHIndex, candidates: Any, probes: Any, tensors: bool = False) -> Any:
    if tensors:
        return lambda queries: index.query(queries, K, candidates=candidates, probes=probes).ids
    return lambda queries: index.search(queries, K, candidates=candidates, probes=probes)[1]


def _sign_ladders(
    index: LSHIndex, seconds: float, candidates: list[int], tensors: bool = False
) -> Iterator[Ladder]:
    method, held = _TENSORS if tensors else _OURS, index.nbytes
    for count in candidates:
        runs = {n: _search_with(index, count, n, tensors) for n in PROBES}
        yield {
            f"{method}|{count} candidates, {n} probes": Search(run, held, seconds)
            for n, run in runs.items()
        }


def _table_ladder(vectors: np.ndarray, settings: Settings, seed: int) -> Ladder:
    bits = len(vectors).bit_length() + settings["extra_bits"]
    build = partial(_build, vectors, bits=bits, tables=settings["tables"], seed=seed)
    index, seconds = timed_once(build)
    runs = {n: _search_with(index, None, n) for n in settings["probes"]}
    return {
        f"hash tables|{bits} bits, {n} probes": Search(run, index.nbytes, seconds)
        for n, run in runs.items()
    }


def report(record: Record, out: Output) -> None:
    settings, batch = record["settings"], record["settings"]["batch"]
    labels, notes = ["data", "vectors", "method"], [_conditions(settings)]
    table = Table("lsh-search", "Nearest-neighbour search", [*labels, "setting"], notes)
    table.show({"recall (%)": "recall", "queries per second": "per second"})
    between = (
        f"Rates at a recall of {_RECALL}% are interpolated between each method's best settings."
    )
    summary = Table("lsh-search-summary", f"Search at {_RECALL}% recall", labels, [*notes, between])
    sets: dict[tuple[str, int], dict[str, list[Point]]] = defaultdict(lambda: defaultdict(list))
    for point in record["points"]:
        key = point.get("data", THUMBNAILS), point["size"]
        method, setting = point["name"].split("|")
        sets[key][method].append(point)
        table.add([*key, method, setting], _metrics(point, batch))
    findings = []
    for key, methods in sets.items():
        rows = {method: _summary(points, batch) for method, points in methods.items()}
        peers = {m: row for m, row in rows.items() if m not in _OWN and "per second" in row}
        for method, row in rows.items():
            summary.add([*key, method], {**row, **(_gains(row, peers) if method in _OWN else {})})
        if peers and "per second" in rows.get(_OURS, {}):
            best = max(peers, key=lambda method: peers[method]["per second"])
            gain = rows[_OURS]["per second"] / peers[best]["per second"]
            findings.append(f"{gain:.1f} times as fast as {best} on {key[1]:,} {key[0]}")
        if not settings["faiss"]:
            table.add([*key, "Faiss", "not installed"], {"recall (%)": None})
    finding = (
        f"At a recall of {_RECALL}%, against the fastest peer on each set, sign codes answer "
        f"batches {listed(findings)}."
        if findings
        else f"Sign codes and a peer did not both reach a recall of {_RECALL}% on any set."
    )
    out.table(table, finding)
    out.table(summary, finding)
    _draw(sets, batch, out)


def _conditions(settings: Conditions) -> str:
    note = (
        f"Cosine search for the 10 nearest, on one thread, with {settings['batch']} queries to a call "
        f"unless alone. Thumbnails are centred {settings['side']}x{settings['side']} images "
        f"({named(settings['dataset'])}) of {settings['features']} values, with test images as queries. "
        "Memory includes the vectors. Each index is built once."
    )
    if "crops" in settings and settings["crops"]["counts"]:
        note += f" Crops are quarters of the same images, at {settings['crops']['side']} pixels."
    if "sentences" in settings and settings["sentences"]["count"]:
        note += (
            f" Sentences are clauses of {' and '.join(settings['sentences']['texts'])}, embedded by "
            f"{settings['sentences']['model']}."
        )
    if "tokens" in settings:
        if model := settings["tokens"]["model"]:
            note += f" Tokens are the centred input embeddings of {model}."
        note += " The settings to time were chosen on other queries."
    if absent := settings.get("absent"):
        note += f" Not run, because they are not installed: {listed(absent)}."
    return note


def _draw(sets: dict[tuple[str, int], dict[str, list[Point]]], batch: int, out: Output) -> None:
    columns = min(3, len(sets))
    figure, axes = panels(-(-len(sets) // columns), columns, width=4.0, height=3.0)
    for panel, (key, methods) in zip(axes, sets.items(), strict=False):
        for method in [method for method in methods if method != _TENSORS]:
            curve = _best_settings(methods[method], "seconds", batch)
            look = style(_LOOKS.index(method) + 1 if method in _LOOKS else 0)
            panel.semilogy(*zip(*curve, strict=True), label=method, **look)
        panel.set(
            xlabel="Recall of the 10 nearest (%)", ylabel="Queries per second", xlim=(84, 100.5)
        )
        panel.set_title(f"{key[1]:,} {key[0]}")
    for panel in axes[len(sets) :]:
        panel.remove()
    legend_below(figure, 4)
    out.figure("lsh-search", figure, "Cosine search: each method's best settings")


def _gains(row: dict[str, float], peers: dict[str, dict[str, float]]) -> dict[str, float]:
    names = {"per second": "over best peer (x)", "alone": "alone, over best peer (x)"}
    return {
        heading: row[name] / max(peer[name] for peer in peers.values())
        for name, heading in names.items()
        if name in row and peers
    }


def _metrics(point: Point, batch: int) -> dict[str, Value]:
    return {
        "recall (%)": 100 * point["recall"],
        "queries per second": batch / median(point["seconds"]),
        "memory (MB)": point["bytes"] / 1e6,
        **({"alone": 1 / median(point["seconds_alone"])} if "seconds_alone" in point else {}),
        **{f"{name} one (ms)": 1e3 * s for name, s in point.get("change_seconds", {}).items()},
    }


def _best_settings(points: list[Any], times: str, batch: int) -> list[tuple[float, float]]:
    """The recall and rate of those that no other beats in both, by rising recall."""
    pairs = [(100 * point["recall"], batch / median(point[times])) for point in points]
    return sorted(p for p in pairs if not any(q[0] >= p[0] and q[1] > p[1] for q in pairs))


def _summary(points: list[Point], batch: int) -> dict[str, float]:
    """The build and the memory are those of the fastest setting that reaches the recall."""
    enough = [point for point in points if point["recall"] >= _RECALL / 100]
    chosen = min(enough or points, key=lambda point: median(point["seconds"]))
    row = {"build (s)": chosen["build_seconds"]} if "build_seconds" in chosen else {}
    for name, times, size in (("per second", "seconds", batch), ("alone", "seconds_alone", 1)):
        if times in chosen and enough:
            recalls, rates = np.array(_best_settings(points, times, size)).T
            row[name] = float(np.exp(np.interp(_RECALL, recalls, np.log(rates))))
    return row | {"memory (MB)": chosen["bytes"] / 1e6}
