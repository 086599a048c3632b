import math

import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn

from alsh.hashing import L2Hash, SignHash
from alsh.sketch import KernelModel, RaceSketch, RepresenterSketch, distill, sketch_kernel_model


def kernel_values(points, queries, bits):
    return L2Hash.collision_probability(torch.cdist(queries, points), 3.0) ** bits


@pytest.mark.parametrize("columns", [2, 5, 64])
@pytest.mark.parametrize("bits", [1, 3])
def test_the_sketch_is_unbiased_however_few_its_columns(columns, bits):
    points, weights, queries = torch.randn(30, 4), torch.rand(30) - 0.2, torch.randn(8, 4)
    sketch = RaceSketch(L2Hash(4, bits, 40_000, width=3.0, buckets=columns))
    sketch.add(points, weights)
    expected = kernel_values(points, queries, bits) @ weights
    torch.testing.assert_close(sketch.query(queries)[:, 0], expected, atol=0.07, rtol=0)


def test_it_is_unbiased_for_the_angular_kernel():
    points, query = torch.randn(20, 4), torch.randn(4)
    sketch = RaceSketch(SignHash(4, 2, 20_000))
    sketch.add(points)
    expected = ((1 - torch.cosine_similarity(points, query).acos() / math.pi) ** 2).sum()
    assert sketch.query(query).item() == pytest.approx(float(expected), abs=0.06)


def test_the_bound_of_theorem_2():
    points, weights, queries, delta = torch.randn(30, 4), torch.rand(30), torch.randn(10, 4), 0.05
    kernel, rows, groups = (
        kernel_values(points, queries, 1),
        240,
        math.ceil(8 * math.log(1 / delta)),
    )
    bound = 6 * (kernel.sqrt() @ weights) * math.sqrt(math.log(1 / delta) / rows)
    errors = []
    for seed in range(40):
        sketch = RaceSketch(L2Hash(4, 1, rows, width=3.0, buckets=256, seed=seed))
        sketch.add(points, weights)
        errors.append((sketch.query(queries, groups)[:, 0] - kernel @ weights).abs())
    assert (torch.stack(errors) > bound).float().mean(0).max() <= delta
    # The bound is loose, so check Theorem 1's variance behind it too.
    assert (torch.stack(errors).square().mean(0) < 2 * (kernel.sqrt() @ weights) ** 2 / rows).all()


def test_the_median_of_means_ignores_a_spoiled_row():
    sketch, x = RaceSketch(SignHash(4, 2, 9)), torch.randn(1, 4)
    sketch.add(x)
    sketch.counters[0] += 90
    assert (sketch.query(x).item(), sketch.query(x, groups=3).item()) == (11, 1)


def test_merging_equals_adding_everything():
    points, weights = torch.randn(20, 4), torch.randn(20, 2)
    whole, left, right, alien = (
        RaceSketch(L2Hash(4, 2, 9, width=2, buckets=8, seed=s), 2) for s in (0, 0, 0, 1)
    )
    whole.add(points, weights)
    left.add(points[:5], weights[:5])
    right.add(points[5:], weights[5:])
    left.merge(right)
    torch.testing.assert_close(left.counters, whole.counters)
    with pytest.raises(ValueError, match="same family"):
        left.merge(alien)


def test_a_sketch_with_many_rows_follows_its_kernel_model():
    model = KernelModel(5, 2, points=10, dimension=24, bits=2, width=2.0).requires_grad_(False)
    model.weights.normal_()
    model.bias.fill_(3)
    x = torch.randn(20, 5)
    sketch = sketch_kernel_model(
        model, model, x, "regression", rows=20_000, columns=16, refit_steps=0
    )
    torch.testing.assert_close(sketch(x), model(x), atol=0.06, rtol=0)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("task", "outputs"), [("binary", 1), ("binary", 2), ("multiclass", 3), ("regression", 1)]
)
def test_one_call_imitates_the_teacher_and_survives_saving(task, outputs, tmp_path):
    network = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, outputs, bias=False))

    def teacher(x):
        return 20 * network((x - 100) / 10).detach()

    x, held_out = 100 + 10 * torch.randn(2, 2000, 4)
    sketch = distill(teacher, x, task, rows=100, steps=150, refit_steps=150)
    wanted = teacher(held_out)
    if task == "regression":
        assert (sketch.predict(held_out) - wanted[:, 0]).abs().mean() < 0.15 * wanted.std()
    else:
        labels = wanted.argmax(1) if outputs > 1 else wanted[:, 0] > 0
        assert (sketch.predict(held_out) == labels).float().mean() > 0.92
    sketch.save(tmp_path / "sketch")
    assert torch.equal(RepresenterSketch.load(tmp_path / "sketch")(held_out), sketch(held_out))
    assert (tmp_path / "sketch").stat().st_size < 4 * sketch.size + 2500


def test_a_regression_refit_is_ridge_regression_on_the_slots():
    x = torch.randn(300, 3)

    def teacher(rows):
        return torch.stack([rows[:, 0].sin(), rows[:, 1] * rows[:, 2]], 1)

    first, refitted = (
        distill(teacher, x, "regression", rows=20, columns=4, steps=20, refit_steps=steps)
        for steps in (0, 1)
    )
    hits = torch.zeros(300, 80).scatter_(1, first.slots(x), 1.0)
    ridge = Ridge(3.0, fit_intercept=False).fit(hits.double(), (teacher(x) - first(x)).double())
    expected = first(x) + torch.from_numpy(ridge.predict(hits.double())).float()
    torch.testing.assert_close(refitted(x), expected, atol=1e-4, rtol=0)


def test_a_regression_sketch_too_large_to_solve_is_trained():
    teacher, x = nn.Linear(3, 1), torch.randn(300, 3)
    first, refitted = (
        distill(teacher, x, "regression", rows=600, columns=8, steps=5, refit_steps=steps)
        for steps in (0, 40)
    )
    assert (refitted(x) - teacher(x)).std() < 0.7 * (first(x) - teacher(x)).std()
