"""The sign codes and their scan, in every form, against a naive reference."""

import numpy as np
import pytest
import torch

from alsh._base import extension
from alsh.hashing import signs
from alsh.hashing.sign_maps import LEADING, fit_maps, whole_bits

FORMS = [*extension.FORMS, "torch"]
needs_native = pytest.mark.skipif(not extension.native, reason="needs the native kernel")


@pytest.fixture(params=FORMS)
def form(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(extension, "native", None)
    else:
        monkeypatch.setenv("ALSH_NATIVE_FORM", request.param)
    return request.param


def skewed(count, features):
    return torch.randn(count, features) * torch.linspace(0.2, 2, features) + 1


def encoded(count, features, bits=None):
    rows, bias, queries = skewed(count, features).flip(1), torch.randn(count), skewed(300, features)
    centre, anchor = rows.mean(0), queries.mean(0)
    bits = bits or whole_bits(features - LEADING)
    maps = fit_maps(rows - centre, queries - anchor, min(bits, 320), 0)
    if bits > 320:  # any maps serve the scan, and large ones are slow to fit
        maps = type(maps)(*torch.randn(2, features, bits + LEADING).bfloat16().float() / 8)
    blocks = signs.empty_blocks(-(-count // 64), bits, rows.device)
    signs.put_records(blocks, torch.arange(count), maps.encode(rows - centre, rows @ anchor + bias))
    bucket = centre[None], torch.zeros(1), torch.tensor([count])
    query_map = signs.pack_query_map(maps.for_queries)
    return signs.SignCodes(blocks, query_map, anchor, *bucket, None, rows.contiguous(), bias), maps


def naive_estimates(codes, maps, queries, six_bits):
    """One row and one table entry at a time, in float64."""
    mapped = ((codes.rows - codes.centroids) @ maps.for_rows).double()
    turned, leading = mapped[:, :-LEADING], mapped[:, -LEADING:].float().bfloat16().double()
    scales = (turned**2).sum(1) / turned.abs().sum(1).clamp(min=1e-30)
    estimates, steps = [], []
    for centred in (queries - codes.anchor).double():
        y = centred @ maps.for_queries.double()
        entries = (torch.where(turned >= 0, 1, -1) * y[:-LEADING]).unflatten(1, (-1, 4)).sum(2)
        step = y[:-LEADING].abs().view(-1, 4).sum(1).max().clamp(min=1e-30) / 31
        entries = (entries / step).round() * step if six_bits else entries
        known = codes.rows @ codes.anchor + codes.bias + centred @ codes.centroids[0].double()
        estimates.append(known + scales * entries.sum(1) + leading @ y[-LEADING:])
        steps.append(step * scales)
    return torch.stack(estimates), torch.stack(steps)


@pytest.mark.parametrize(
    ("count", "features", "bits", "queries"),
    [(1, 1, None, 1), (63, 7, None, 2), (65, 33, None, 3), (333, 130, 64, 9), (70, 20, 8400, 5)],
)
def test_estimates_equal_the_naive_ones(form, count, features, bits, queries):
    (codes, maps), x = encoded(count, features, bits), skewed(queries, features)
    found = codes.search(x, count, count, exact=False)
    assert found.rows.sort().values.equal(torch.arange(count).expand(queries, -1))
    assert (found.scores.diff() <= 0).all()
    expected, step = naive_estimates(codes, maps, x, form != "torch")
    error = (found.scores - expected.gather(1, found.rows)).abs()
    tolerance = 1e-4 * expected.abs().max()
    # An entry that lies on a half may be rounded either way.
    assert (error < tolerance + 2 * step.gather(1, found.rows)).all() and error.median() < tolerance


@pytest.mark.parametrize("candidates", [1, 10, 100, 2999])
def test_candidates_are_the_best_estimates_and_get_exact_scores(form, candidates):
    (codes, _), x = encoded(3000, 40), skewed(6, 40)
    ranked = codes.search(x, 3000, 3000, exact=False).rows[:, :candidates]
    found = codes.search(x, candidates, candidates)
    assert found.rows.sort().values.equal(ranked.sort().values)
    exact = x @ codes.rows.T + codes.bias
    torch.testing.assert_close(found.scores, exact.gather(1, found.rows), atol=1e-4, rtol=1e-5)
    assert found.compared.tolist() == [candidates] * 6


def test_the_maps_keep_products_and_the_estimates_are_unbiased():
    (codes, maps), x = encoded(2000, 72), skewed(50, 72)
    rows, centred = codes.rows - codes.centroids, x - codes.anchor
    exact = centred @ rows.T
    assert (
        centred @ maps.for_queries @ (rows @ maps.for_rows).T - exact
    ).std() < 0.01 * exact.std()
    error = naive_estimates(codes, maps, x, False)[0] - (x @ codes.rows.T + codes.bias)
    assert abs((error * exact).mean() / exact.var()) < 0.03
    assert error.std() < (np.pi / 2 - 1) ** 0.5 * exact.std()  # what plain signs would give


@needs_native
@pytest.mark.parametrize("queries", [1, 3, 11])
def test_threads_change_nothing(queries):
    (codes, _), x = encoded(20000, 40), skewed(queries, 40)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(codes.outputs_for(x, 5, 50)(x))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results)


def test_a_query_that_is_not_finite_has_no_answer(form):
    (codes, _), x = encoded(100, 20), skewed(7, 20)
    for value in (torch.nan, torch.inf):
        x[5, 3] = value
        assert codes.search(x, 3, 10) is None


@needs_native
def test_the_kernel_checks_what_a_damaged_file_could_give_it():
    codes, _ = encoded(100, 20)
    parts = codes.__getstate__()
    with pytest.raises(ValueError, match="blocks has the wrong shape"):
        signs.SignCodes(**parts | {"sizes": torch.tensor([200])}).search(skewed(1, 20), 1, 5)
    wild = torch.full((128,), 10**9, dtype=torch.int32)
    found = signs.SignCodes(**parts | {"members": wild}).search(skewed(1, 20), 2, 5)
    assert found.rows.tolist() == [[-1, -1]]
