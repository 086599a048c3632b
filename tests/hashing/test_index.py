import math

import pytest
import torch
from torch.nn import functional as F

from alsh.hashing import LSHIndex, tables_needed

METRICS = ["cosine", "l2", "inner_product"]


def index_for(metric, **settings):
    return LSHIndex(
        12, metric, **{"bits": 4, "tables": 60, "width": 8.0 if metric == "l2" else None} | settings
    )


@pytest.mark.parametrize("metric", METRICS)
def test_with_enough_tables_it_equals_brute_force(metric):
    vectors, queries = (
        torch.randn(500, 12) * torch.linspace(0.5, 2, 500)[:, None],
        torch.randn(70, 12),
    )
    index = index_for(metric)
    index.add(vectors[:200].numpy())
    index.add(vectors[200:])
    exact = {
        "cosine": (F.normalize(queries) @ F.normalize(vectors).T).topk(3),
        "l2": torch.cdist(queries, vectors).topk(3, largest=False),
        "inner_product": (queries @ vectors.T).topk(3),
    }[metric]
    found = index.query(queries, 3)
    assert torch.equal(found.ids, exact.indices)
    torch.testing.assert_close(found.scores, exact.values)


@pytest.mark.parametrize("metric", METRICS)
def test_remove_save_and_load(metric, tmp_path):
    vectors, index = F.normalize(torch.randn(50, 12)), index_for(metric)
    index.add(vectors, ids=range(100, 150))
    assert index.query(vectors[7]).ids.item() == 107
    index.remove([107, 149])
    index.save(tmp_path / "index")
    loaded = LSHIndex.load(tmp_path / "index")
    assert len(loaded) == 48 and 107 not in loaded.query(vectors[7], 48).ids
    torch.testing.assert_close(loaded.query(vectors, 5), index.query(vectors, 5))
    assert loaded.add(vectors[7]).item() == 150


@pytest.mark.parametrize("metric", METRICS)
def test_no_candidates_is_explicit(metric):
    index, x = index_for(metric, bits=30, tables=1), 50 * torch.ones(1, 12)
    for _ in range(2):
        ids, scores, candidates = index.query(-x, 2)
        assert ids.tolist() == [[-1, -1]] and scores.isnan().all() and candidates.tolist() == [0]
        index.add(x)
    assert index.query(x[:0], 2).ids.shape == (0, 2)


def test_tables_needed_gives_its_success_rate_and_probes_raise_it():
    vectors, other = F.normalize(torch.randn(2, 2000, 12), dim=-1)
    across = F.normalize(other - (other * vectors).sum(1, keepdim=True) * vectors)
    queries = vectors * math.cos(0.3) + across * math.sin(0.3)
    tables = tables_needed(1 - 0.3 / math.pi, 12, 0.8)
    assert tables == 5
    index = index_for("cosine", bits=12, tables=tables)
    ids = index.add(vectors)
    one, four = ((index.query(queries, probes=p).ids[:, 0] == ids).float().mean() for p in (1, 4))
    assert 0.77 < one < 0.87 and four > 0.95


def test_mistakes_change_nothing(tmp_path):
    index = index_for("cosine")
    index.add(torch.randn(3, 12))
    with pytest.raises(ValueError, match="not in the index yet"):
        index.add(torch.randn(2, 12), [9, 1])
    with pytest.raises(ValueError, match="NaN"):
        index.add(torch.full((12,), torch.nan))
    with pytest.raises(ValueError, match="12 features"):
        index.query(torch.zeros(5))
    with pytest.raises(KeyError, match="id 8"):
        index.remove([0, 8])
    assert len(index) == 3
    torch.save({"kind": "LSHIndex", "code": print}, tmp_path / "bad")
    with pytest.raises(ValueError, match="not a saved LSHIndex"):
        LSHIndex.load(tmp_path / "bad")
