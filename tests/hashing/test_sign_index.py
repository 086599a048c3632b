"""`LSHIndex` with sign codes, against brute force."""

import pickle

import pytest
import torch
from helpers import ROOT
from torch.nn import functional as F

from alsh import _extension
from alsh.hashing import LSHIndex, sign_index

METRICS = ["cosine", "l2", "inner_product"]


@pytest.fixture(params=["flat", "buckets", "buckets in PyTorch"])
def layout(request, monkeypatch):
    if request.param != "flat":
        monkeypatch.setattr(sign_index, "FEWEST_FOR_BUCKETS", 500)
    if request.param.endswith("PyTorch"):
        monkeypatch.setattr(_extension, "native", None)
    return request.param


def clustered(count, features=40):
    centres = torch.randn(30, features, generator=torch.Generator().manual_seed(1))
    return centres[torch.randint(30, (count,))] + 0.5 * torch.randn(count, features)


def brute_force(metric, queries, vectors, k=10):
    if metric == "l2":
        return torch.cdist(queries.double(), vectors.double()).float().topk(k, largest=False)
    unit = F.normalize if metric == "cosine" else torch.clone
    return (unit(queries) @ unit(vectors).T).topk(k)


def recall(found, truth):
    return (found.ids[:, :, None] == truth.indices[:, None]).any(1).float().mean()


@pytest.mark.parametrize("metric", METRICS)
def test_more_candidates_find_more_and_all_equal_brute_force(metric, layout):
    vectors, queries, index = clustered(3000), clustered(60), LSHIndex(40, metric)
    index.add(vectors.numpy())
    truth = brute_force(metric, queries, vectors)
    few, default = (index.query(queries, 10, candidates=c) for c in (12, None))
    assert 0.4 < recall(few, truth) < 0.95 < recall(default, truth)
    assert few.candidates.tolist() == [12] * 60 and default.candidates.max() <= 256
    found = index.query(queries, 10, candidates=3000)
    assert recall(found, truth) == 1
    torch.testing.assert_close(found.scores, truth.values)


def test_a_query_scans_a_smaller_share_of_more_vectors(monkeypatch):
    monkeypatch.setattr(sign_index, "FEWEST_FOR_BUCKETS", 500)
    shares = []
    for count in (1000, 16000):
        index = sign_index.SignIndex.fit(torch.randn(count, 4), "l2", None, 0)
        shares.append(index._probes_for(10, 128) / len(index.centroids))
    assert shares[1] < shares[0] / 2


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e4), (1e-9, 0), (1e9, 0)])
def test_distances_do_not_depend_on_the_origin_or_the_unit(scale, shift, layout):
    vectors, queries = (clustered(n) * scale + shift for n in (2000, 40))
    index = LSHIndex(40, "l2")
    index.add(vectors)
    assert recall(index.query(queries, 10), brute_force("l2", queries, vectors)) > 0.95


def test_sample_queries_help_where_queries_differ():
    vectors = torch.randn(4000, 64)
    samples, queries = (torch.randn(n, 64) * 0.85 ** torch.arange(64) for n in (500, 100))
    found = []
    for given in (None, samples):
        index = LSHIndex(64, "inner_product", sample_queries=given)
        index.add(vectors)
        truth = brute_force("inner_product", queries, vectors)
        found.append(recall(index.query(queries, 10, candidates=30), truth))
    assert found[1] > max(0.95, found[0] + 0.2)


@pytest.mark.parametrize("metric", METRICS)
def test_any_order_of_changes_and_saving(metric, layout, tmp_path):
    index, held, queries = LSHIndex(40, metric), {}, clustered(5)
    for added, removed in [(0, 0), (1, 0), (900, 3), (40, 100), (0, 838), (700, 0), (30, 0)]:
        vectors = clustered(added)
        held |= dict(zip(index.add(vectors).tolist(), vectors, strict=True))
        gone = list(held)[::-1][:removed]
        index.remove(gone)
        held = {key: value for key, value in held.items() if key not in set(gone)}
        found, k = index.query(queries, 3, candidates=10**6), min(3, len(held))
        assert len(index) == len(held) and (found.ids[:, k:] == -1).all()
        if held:
            truth = brute_force(metric, queries, torch.stack(list(held.values())), k)
            assert found.ids[:, :k].equal(torch.tensor(list(held))[truth.indices])
        index.save(tmp_path / "index")
        for other in (LSHIndex.load(tmp_path / "index"), pickle.loads(pickle.dumps(index))):
            torch.testing.assert_close(
                other.query(queries, 3), index.query(queries, 3), equal_nan=True
            )


@pytest.mark.parametrize("metric", METRICS)
def test_copies_and_zeros(metric, layout):
    index = LSHIndex(5, metric)
    index.add(torch.cat([torch.zeros(300, 5), torch.ones(300, 5)]))
    found = index.query(torch.ones(5), 4)
    assert (found.ids >= 300).all() and len(found.ids.unique()) == 4
    assert index.query(torch.zeros(5)).scores.item() == 0


def test_mistakes():
    index = LSHIndex(4, "l2")
    index.add(torch.randn(9, 4))
    for call, message in [
        (lambda: index.query(torch.full((4,), torch.nan)), "NaN"),
        (lambda: index.query(torch.zeros(4), 5, candidates=4), "candidates must be .* at least 5"),
        (lambda: LSHIndex(4, "l2", bits=4), "both bits and tables"),
        (lambda: LSHIndex(4, "l2", sample_queries=torch.zeros(2, 4)), "16 or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert index.query(torch.zeros(0, 4), 2).ids.shape == (0, 2)


def test_the_sample_of_version_2():
    folder = ROOT / "tests/fixtures/signs-v1"
    saved = torch.load(folder / "outputs.pt", weights_only=True)
    found = LSHIndex.load(folder / "index.pt").query(saved["queries"], 3)
    assert found.ids.equal(saved["ids"])
