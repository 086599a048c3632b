"""`LSHIndex`'s default recall, and its work, on data as it comes."""

import pytest
import torch
from torch.nn import functional as F

from alsh._base import extension
from alsh.hashing import LSHIndex

pytestmark = pytest.mark.skipif(not extension.native, reason="without the kernel it is exact")
COUNT = 7200


def latent(count, seed=0):
    mixing = torch.randn(10, 32, generator=torch.Generator().manual_seed(seed))
    return torch.randn(count, 10) @ mixing / 3


def recall_and_work(metric, parts, queries):
    """By score, so that any copy of a neighbour counts. The work is slots and exact scores."""
    index = LSHIndex(32, metric)
    for part in parts:
        index.add(part)
        found = index.query(queries, 10)
    x, q = torch.cat(parts).double(), queries.double()
    x = F.normalize(x) if metric == "cosine" else x
    scores = -torch.cdist(q, x) if metric == "l2" else q @ x.T
    tenth = scores.topk(10).values[:, -1:]
    recall = (scores.gather(1, found.ids) >= tenth - 1e-6 * tenth.abs()).float().mean()
    codes = index._search.index
    slots = codes.default_probes() * codes.codes.sizes.mean() + codes.codes.sizes[-1]
    return recall, slots + 10 * found.candidates.float().mean()


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize(("copies", "noise"), [(12, 0.01), (12, 0.5), (300, 0.05)])
def test_near_copies(metric, copies, noise):
    vectors = latent(COUNT // copies).repeat_interleave(copies, 0) + noise * torch.randn(COUNT, 32)
    assert recall_and_work(metric, [vectors], latent(100))[0] > 0.95


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("metric", ["l2", "cosine", "inner_product"])
@pytest.mark.parametrize(("count", "shift"), [(500, 0), (3000, 0), (3000, 50)])
def test_drift(metric, count, shift):
    later = (latent(count, seed=1) + shift).split(500)
    recall, _ = recall_and_work(metric, [latent(COUNT), *later], latent(100, seed=1) + shift)
    assert recall > 0.95


ODD_ROWS = {
    "one huge": lambda: torch.full((1, 32), 2.0**31),
    "many huge": lambda: 1e9 * torch.randn(600, 32),
    "zeros": lambda: torch.zeros(COUNT, 32) * torch.randn(32),
    "sentinels": lambda: torch.full((2000, 32), -9999.0),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("odd", ODD_ROWS)
@pytest.mark.parametrize("late", [False, True])
def test_odd_rows_cost_the_others_nothing(odd, late):
    parts, queries = [latent(COUNT), ODD_ROWS[odd]()], latent(100)
    _, usual_work = recall_and_work("l2", parts[:1], queries)
    recall, work = recall_and_work("l2", parts if late else [torch.cat(parts)], queries)
    assert recall > 0.95 and work < 1.6 * usual_work


def test_a_huge_vector_is_found_by_inner_product():
    vectors = torch.cat([latent(COUNT), 1e6 * torch.randn(3, 32)])
    assert recall_and_work("inner_product", [vectors], latent(100))[0] > 0.95
