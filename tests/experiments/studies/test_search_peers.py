"""The search study calls each library rightly, and chooses fairly among its settings."""

from importlib.util import find_spec

import numpy as np
import pytest

from alsh.experiments.studies.vink import lsh_search
from alsh.experiments.studies.vink.search_peers import LIBRARIES, K, Search


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_with_its_most_effort_each_peer_finds_the_neighbours(library):
    if not find_spec(library):
        pytest.skip(f"needs {library}")
    rng = np.random.default_rng(0)
    points = rng.standard_normal((2020, 8), np.float32) @ rng.standard_normal((8, 64), np.float32)
    queries, vectors = np.split(points / np.linalg.norm(points, axis=1, keepdims=True), [20])
    truth, recalls = np.argsort(-queries @ vectors.T)[:, :K], {}
    for ladder in LIBRARIES[library](vectors):
        name, search = list(ladder.items())[-1]
        found = search.run(queries)
        assert search.nbytes > vectors.size // 2 and truth[0, 0] in search.run(queries[:1])
        recalls[name] = np.mean([np.isin(*pair) for pair in zip(truth, found, strict=True)])
    assert recalls and min(recalls.values()) > 0.9


def test_only_settings_that_the_same_method_beats_are_left_out(monkeypatch):
    monkeypatch.setattr(lsh_search, "timed_once", lambda work: work())
    truth = np.arange(100).reshape(10, K)

    def search(recall, seconds):
        return Search(lambda _: (np.where(truth < recall, truth, -1), seconds), 0, 0)

    ladders = [
        {"a|poor": search(60, 1), "a|good": search(96, 3), "a|all": search(100, 9)},
        {"a|slow": search(94, 5)},
        {"b|slow": search(94, 50)},
    ]
    assert list(lsh_search._worth_timing(ladders, truth, truth)) == ["a|good", "a|all", "b|slow"]
