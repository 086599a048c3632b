"""`LSHIndex` with sign codes, against brute force."""

import pickle

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from alsh._base import extension
from alsh.hashing import LSHIndex, buckets, sign_index

METRICS = ["cosine", "l2", "inner_product"]
needs_native = pytest.mark.skipif(not extension.native, reason="needs the native kernel")


@pytest.fixture(params=["flat", "buckets", "no kernel"])
def layout(request, monkeypatch):
    if request.param == "buckets":
        monkeypatch.setattr(sign_index, "FEWEST_FOR_BUCKETS", 500)
    if request.param == "no kernel":
        monkeypatch.setattr(extension, "native", None)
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
    if extension.native:
        assert 0.4 < recall(few, truth) < 0.95 < recall(default, truth)
        assert few.candidates.tolist() == [12] * 60 and default.candidates.max() <= 256
    else:
        assert recall(few, truth) == 1 and few.candidates.tolist() == [3000] * 60
    found = index.query(queries, 10, candidates=3000)
    assert recall(found, truth) == 1
    torch.testing.assert_close(found.scores, truth.values)


@pytest.mark.parametrize("form", extension.FORMS)
@pytest.mark.parametrize(("features", "threads"), [(3, 1), (45, 2)])
def test_every_form_finds_the_neighbours(form, features, threads, monkeypatch):
    monkeypatch.setattr(sign_index, "FEWEST_FOR_BUCKETS", 500)
    monkeypatch.setenv("ALSH_NATIVE_FORM", form)
    vectors, queries = clustered(4000, features), clustered(33, features)
    index = LSHIndex(features, "l2")
    index.add(vectors)
    alone = torch.cat([index.query(query, 10).ids for query in queries])
    torch.set_num_threads(threads)
    found = index.query(queries, 10)
    assert found.ids.equal(alone) and recall(found, brute_force("l2", queries, vectors)) > 0.97


@needs_native
def test_a_query_scans_a_smaller_share_of_more_vectors(monkeypatch):
    monkeypatch.setattr(sign_index, "FEWEST_FOR_BUCKETS", 500)
    shares = []
    for count in (1000, 16000):
        index = LSHIndex(4, "l2")
        index.add(torch.randn(count, 4))
        codes = index._ready().index
        shares.append(codes.default_probes() / codes.fit.common)
    assert shares[1] < shares[0] / 2


@pytest.mark.parametrize("form", extension.FORMS)
def test_the_second_bucket_has_the_least_loss_of_soar(form, monkeypatch):
    monkeypatch.setenv("ALSH_NATIVE_FORM", form)
    vectors, centroids = torch.randn(300, 6), torch.randn(20, 6)
    residuals = (vectors[:, None] - centroids).double()
    first = residuals.norm(dim=2).argmin(1)
    own = F.normalize(residuals[torch.arange(300), first])
    losses = residuals.square().sum(2) + 2 * (residuals @ own[:, :, None])[..., 0] ** 2
    second = losses.scatter(1, first[:, None], torch.inf).argmin(1)
    found = buckets.two_buckets(vectors, centroids, buckets.half_squared_distances(centroids))
    assert found.tolist() == torch.stack([first, second], 1).tolist()


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e4), (1e-9, 0), (1e9, 0)])
def test_distances_do_not_depend_on_the_origin_or_the_unit(scale, shift, layout):
    vectors, queries = (clustered(n) * scale + shift for n in (2000, 40))
    index = LSHIndex(40, "l2")
    index.add(vectors)
    assert recall(index.query(queries, 10), brute_force("l2", queries, vectors)) > 0.95


@needs_native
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


def test_a_search_leaves_nothing_behind_for_another_index(monkeypatch):
    monkeypatch.setattr(sign_index, "FEWEST_FOR_BUCKETS", 500)
    for vectors in (clustered(2000), clustered(50)):
        index = LSHIndex(40, "l2")
        index.add(vectors)
        assert index.query(vectors[:50]).ids[:, 0].tolist() == list(range(50))


def test_mistakes():
    index = LSHIndex(4, "l2")
    index.add(torch.randn(9, 4))
    index.query(torch.zeros(4), 1)
    for call, message in [
        (lambda: index.query(torch.full((4,), torch.nan)), "NaN"),
        (lambda: index.query(torch.zeros(4), 5, candidates=4), "candidates must be .* at least 5"),
        (lambda: index.query(torch.full((4,), 1e30)), "overflow"),
        (lambda: index.add(torch.full((4,), 3e38)), "vector 0 .* overflow"),
        (lambda: index.query(torch.zeros(4), True), "k must be"),
        (lambda: index.query(torch.zeros(4), [1]), "k must be"),
        (lambda: index.query(torch.zeros(4), allowed=[True] * 9), "must be integers"),
        (lambda: index.add(torch.zeros(4), np.array([2**63], np.uint64)), "below 2"),
        (lambda: index.add(torch.zeros(2, 2, 4)), "4 features"),
        (lambda: LSHIndex(4, "l2", bits=4), "both bits and tables"),
        (lambda: LSHIndex(4, "l2", sample_queries=torch.zeros(2, 4)), "16 or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert index.query(torch.zeros(0, 4), 2).ids.shape == (0, 2)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("chosen", ["half", "a tenth", "few", "one side"])
def test_a_filter_gives_the_nearest_allowed(metric, chosen, layout):
    vectors, queries, index = clustered(4000), clustered(40), LSHIndex(40, metric)
    index.add(vectors, 7 * torch.arange(4000))
    rows = vectors[:, 0].topk(400).indices
    if chosen != "one side":
        rows = torch.randperm(4000)[: {"half": 2000, "a tenth": 400, "few": 12}[chosen]]
    allowed = [*(7 * rows).tolist(), 7 * int(rows[0]), 1, -1]  # a repeat, and two that are absent
    scores, ids = index.search(queries.numpy(), 10, allowed=allowed)
    truth = brute_force(metric, queries, vectors[rows])
    assert np.isin(ids, 7 * rows).all() and (np.diff(np.sort(ids)) > 0).all()
    assert np.isclose(scores[:, -1], truth.values[:, -1], atol=1e-4).mean() > 0.85
    assert index.search(queries, 3, allowed={7, 14})[1][:, 2].tolist() == [-1] * 40
    assert (index.search(queries, 3, allowed=[])[1] == -1).all()


def test_numpy_in_and_out(layout):
    vectors, index = clustered(600).double().numpy()[::-1], LSHIndex(np.int64(40), "cosine")
    index.add(vectors, np.arange(600, dtype=np.uint16) + 5)
    scores, ids = index.search(vectors[:4], np.int64(2), candidates=np.int32(50))
    assert (scores.dtype, ids.dtype, ids[:, 0].tolist()) == (np.float32, np.int64, [5, 6, 7, 8])
    assert isinstance(index.query(vectors[:4]).ids, torch.Tensor)
    assert (index.reconstruct(np.int64(6)) == vectors[1]).all()
    assert (index.reconstruct(ids) == vectors[ids.ravel() - 5]).all()
    assert index.reconstruct(6).shape == (40,) and index.reconstruct([6]).shape == (1, 40)
    index.reconstruct(6)[:] = 0
    assert index.search(vectors[1])[1] == 6
    index.remove(6)
    assert 5 in index and 6 not in index
    with pytest.raises(KeyError, match="id 6"):
        index.reconstruct([5, 6])


def test_the_callers_settings_do_not_reach_it(layout):
    vectors, index = clustered(900), LSHIndex(40, "l2")
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        index.add(vectors[:800])
        index.query(vectors[0])
    index.add(vectors[800:].requires_grad_())
    assert index.query(vectors.bfloat16()).ids[:, 0].tolist() == list(range(900))
