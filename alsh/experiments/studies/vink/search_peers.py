"""The libraries that the search study compares with, each over a range of its settings.

All get unit vectors, so that distance and inner product give the same neighbours.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from alsh.experiments.benchmark.timing import timed_once

K = 10
HNSW = "Faiss HNSW"
PROBES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)
LARGE = 20_000_000  # values; a larger set gets one build of each method, and no HNSW
_BREADTHS = (10, 16, 24, 32, 40, 48, 64, 96, 128, 192, 256, 384)
_RESCORED = (20, 40, 80, 160)


class Search(NamedTuple):
    run: Callable[[np.ndarray], Any]  # from queries to ids
    nbytes: int
    build_seconds: float


Ladder = dict[str, Search]  # by method|setting, with rising effort


def faiss_ladders(vectors: np.ndarray) -> Iterator[Ladder]:
    faiss: Any = import_module("faiss")  # its type stubs lack much of it

    def build(recipe: str) -> Any:
        index = faiss.index_factory(vectors.shape[1], recipe, faiss.METRIC_INNER_PRODUCT)
        index.train(vectors)
        index.add(vectors)
        return index

    def ladders(method: str, recipe: str, *options: dict[str, Any]) -> Iterator[Ladder]:
        index, seconds = timed_once(partial(build, recipe))
        held = faiss.serialize_index(index).nbytes

        def search(settings: Any, queries: np.ndarray) -> Any:
            return index.search(queries, K, params=settings)[1]

        for rungs in options:
            yield {
                f"{method}|{name}": Search(partial(search, settings), held, seconds)
                for name, settings in rungs.items()
            }

    lists, refine = round(len(vectors) ** 0.5), faiss.IndexRefineSearchParameters
    probing = {f"nprobe {n}": faiss.SearchParametersIVF(nprobe=n) for n in PROBES if n <= lists}
    refining = [
        {
            f"{name}, refine {count}": refine(k_factor=count // K, base_index_params=inner)
            for name, inner in probing.items()
        }
        for count in _RESCORED
    ]
    recipe = f"IVF{lists},PQ{vectors.shape[1] // 2}x4fsr,RFlat"
    yield from ladders("Faiss IVF fast scan", recipe, *refining)
    if vectors.size <= LARGE:
        breadths = {f"efSearch {n}": faiss.SearchParametersHNSW(efSearch=n) for n in _BREADTHS}
        yield from ladders(HNSW, "HNSW16", breadths)


def rabitq_ladders(vectors: np.ndarray) -> Iterator[Ladder]:
    """By distance: with its other metrics, SymphonyQG's graph is far worse on thumbnails."""
    library: Any = import_module("rabitqlib")
    count, features = vectors.shape
    if features < 64:  # it takes no fewer
        return

    def ladder(index: Any, name: str, efforts: tuple[int, ...]) -> Ladder:
        seconds = timed_once(partial(index.add, vectors, num_threads=1))[1]
        held = _saved_bytes(lambda folder: index.save(Path(folder, "index")))

        def search(effort: int, queries: np.ndarray) -> Any:
            return index.search(queries, K, effort)[0]

        return {f"{name} {n}": Search(partial(search, n), held, seconds) for n in efforts}

    for bits in (32, 8) if vectors.size <= LARGE else (32,):
        graph = library.SymqgIndex(features, nbits=bits, metric="l2", seed=0)
        yield ladder(graph, f"SymphonyQG|{bits} bits, ef", _BREADTHS)
    for bits in (32, 7) if vectors.size <= LARGE else (32,):
        lists = library.IvfIndex(features, _leaves(count), nbits=bits, metric="l2", seed=0)
        yield ladder(lists, f"RaBitQ IVF|{bits} bits, nprobe", PROBES)


def scann_ladders(vectors: np.ndarray) -> Iterator[Ladder]:
    library: Any = import_module("scann")
    if len(vectors) < 2000:  # too few to train it
        return

    def build(**spilling: float) -> Any:
        builder = library.scann_ops_pybind.builder(vectors, K, "dot_product")
        builder.set_n_training_threads(1)
        builder.tree(_leaves(len(vectors)), 1, spherical=True, quantize_centroids=True, **spilling)
        return builder.score_ah(2, anisotropic_quantization_threshold=0.2).reorder(100).build()

    def search(index: Any, rescored: int, leaves: int, queries: np.ndarray) -> Any:
        if len(queries) == 1:
            return index.search(queries[0], K, rescored, leaves)[0]
        return index.search_batched(queries, K, rescored, leaves)[0]

    spilling = {"soar_lambda": 1.5, "overretrieve_factor": 2.0}
    plain: Any = {"plain": {}} if vectors.size <= LARGE else {}
    for kind, own in {**plain, "SOAR": spilling}.items():
        index, seconds = timed_once(partial(build, **own))
        held = _saved_bytes(index.serialize)
        for rescored in _RESCORED:
            runs = {n: partial(search, index, rescored, n) for n in PROBES}
            yield {
                f"ScaNN|{kind}, {n} leaves, reorder {rescored}": Search(run, held, seconds)
                for n, run in runs.items()
            }


LIBRARIES = {"faiss": faiss_ladders, "rabitqlib": rabitq_ladders, "scann": scann_ladders}


def _leaves(count: int) -> int:
    return round(2 * count**0.5)


def _saved_bytes(save: Callable[[str], object]) -> int:
    with tempfile.TemporaryDirectory() as folder:
        save(folder)
        return sum(path.stat().st_size for path in Path(folder).iterdir())
