"""Changes to an `LSHIndex`, from one thread and from several, against a plain dict."""

import math
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from alsh._base import extension
from alsh.hashing import LSHIndex, copies, rows, sign_index, table_index

FEATURES = 6
ORIGIN = np.zeros(FEATURES)


@pytest.fixture(params=["sign codes", "no kernel", "tables"])
def index(request, monkeypatch):
    """With small limits, so that a short run passes them all."""
    monkeypatch.setattr(sign_index, "FEWEST_FOR_BUCKETS", 200)
    for module in (rows, sign_index, table_index):
        monkeypatch.setattr(module, "most_recent", lambda count: 24)
    if request.param == "no kernel":
        monkeypatch.setattr(extension, "native", None)
    if request.param == "tables":  # so wide that all collide
        return LSHIndex(FEATURES, "l2", bits=1, tables=2, width=1e9)
    return LSHIndex(FEATURES, "l2")


def everything(index, query, **settings):
    scores, ids = index.search(query, 2000, **settings)
    assert len(set(ids[ids >= 0])) == (ids >= 0).sum()
    return dict(zip(ids[ids >= 0].tolist(), scores[ids >= 0].tolist(), strict=True))


def distances(model, query):
    return {id: math.dist(x.tolist(), query.tolist()) for id, x in model.items()}


def agrees(found, model, query):
    expected = distances(model, query)
    return found.keys() == expected.keys() and all(
        abs(found[i] - expected[i]) < 1e-4 for i in found
    )


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("keys_collide", [False, True])
def test_any_changes_equal_a_dicts(index, keys_collide, monkeypatch, tmp_path):
    if keys_collide:
        monkeypatch.setattr(copies, "_content_keys", lambda x: (x[:, 0] > 0).astype(np.int64))
    rng, model = np.random.default_rng(0), {}
    repeated = rng.standard_normal((5, FEATURES), np.float32)
    for step in range(90):
        count = 400 if step == 0 else rng.choice([1, 3, 40])
        if step == 0 or rng.random() < 0.5:
            vectors = rng.standard_normal((count, FEATURES), np.float32)
            is_copy = rng.random(count) < 0.3
            vectors[is_copy] = repeated[rng.integers(5, size=is_copy.sum())]
            ids = rng.permutation(np.setdiff1d(np.arange(1200), list(model)))[:count]
            model |= dict(zip(index.add(vectors, ids).tolist(), vectors, strict=True))
        else:
            gone = rng.permutation(list(model))[:count] if step % 2 else list(model)[-count:]
            index.remove(gone)
            for id in gone:
                del model[id]
        if step % 30 == 29:
            index.save(tmp_path / "index")
            index = LSHIndex.load(tmp_path / "index")
        query, some = repeated[step % 5], {id: x for id, x in model.items() if id % 3}
        assert len(index) == len(model) and agrees(everything(index, query), model, query)
        assert agrees(everything(index, query, allowed=some), some, query)
        assert (index.reconstruct(list(model)) == np.stack(list(model.values()))).all()


def test_threads_see_each_change_whole_and_in_order(index, tmp_path):
    """Each writer adds a pair of ids and removes its oldest pair, so its ids form a known run."""
    vectors = np.random.default_rng(0).standard_normal((2, 300, FEATURES), np.float32)
    held, steps, done = 120, 40, [0, 0]
    for writer in range(2):
        index.add(vectors[writer, :held], 1000 * writer + np.arange(held))

    def write(writer):
        for step in range(steps):
            old = np.array([2 * step, 2 * step + 1])
            index.add(vectors[writer, old + held], 1000 * writer + old + held)
            done[writer] += 1
            index.remove(1000 * writer + old)
            done[writer] += 1

    def after(writer, changes):
        run = range(changes // 2 * 2, held + (changes + 1) // 2 * 2)
        return {1000 * writer + place: vectors[writer, place] for place in run}

    def read(saves):
        while not all(writing.done() for writing in writers):
            before, source = list(done), index
            if saves:
                index.save(tmp_path / "index")
                source = LSHIndex.load(tmp_path / "index")
            found = everything(source, ORIGIN)
            for writer in range(2):
                own = {id: score for id, score in found.items() if id // 1000 == writer}
                # A file may come from the other saver, which may have begun earlier.
                changes = range(
                    0 if saves else before[writer], min(done[writer] + 2, 2 * steps + 1)
                )
                [model] = [m for n in changes if (m := after(writer, n)).keys() == own.keys()]
                assert agrees(own, model, ORIGIN)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(6) as pool:
            writers = [pool.submit(write, writer) for writer in range(2)]
            for work in [*writers, *(pool.submit(read, saves) for saves in (0, 0, 1, 1))]:
                work.result()
    finally:
        sys.setswitchinterval(interval)
    last = after(0, 2 * steps) | after(1, 2 * steps)
    assert agrees(everything(index, ORIGIN), last, ORIGIN)


def test_queries_go_on_during_a_change_that_then_fails(index, monkeypatch):
    vectors = np.random.default_rng(0).standard_normal((300, FEATURES), np.float32)
    index.add(vectors)
    index.query(vectors[0])
    kind, found = type(index._search), []
    without = kind.without

    def failing(search, *given):
        without(search, *given)
        reader = threading.Thread(target=lambda: found.append(index.query(vectors[7]).ids.item()))
        reader.start()
        reader.join(20)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(kind, "without", failing)
        index.remove([7])
    index.remove([8])
    assert found == [7] and set(everything(index, vectors[0])) == set(range(300)) - {8}


@pytest.mark.skipif(not extension.native, reason="without the kernel a query reads every vector")
@pytest.mark.parametrize("settings", [{}, {"bits": 12, "tables": 2}])
def test_a_small_change_copies_little(settings):
    vectors = np.random.default_rng(0).standard_normal((30_000, 16), np.float32)
    index = LSHIndex(16, "cosine", **settings)
    index.add(vectors)
    index.query(vectors[0])
    tracemalloc.start()
    try:
        for row in range(5):
            index.remove(row)
            index.add(vectors[row], row)
            assert index.query(vectors[row]).ids == row
        assert tracemalloc.get_traced_memory()[1] < vectors.nbytes / 16
    finally:
        tracemalloc.stop()


def test_removed_vectors_give_their_memory_back(index):
    vectors = np.random.default_rng(0).standard_normal((300, FEATURES), np.float32)
    ids, first = index.add(vectors), index.nbytes
    for _ in range(10):
        new = index.add(vectors + ids[0].item())
        index.remove(ids)
        ids = new
    assert index.nbytes < 2.5 * first
