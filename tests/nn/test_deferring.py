"""Whatever a program does with a hashed layer's outputs within `decoding`, it gets the dense answer."""

import copy
import pickle
import threading
from math import inf

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import alsh
from alsh._base import extension
from alsh.nn.deferring.scores import DeferredScores

pytestmark = pytest.mark.skipif(not extension.native, reason="without the kernel it runs dense")
WORDS = 20011
SOME = torch.arange(100, 20000, 37)
BANNED = torch.arange(WORDS) % 3 > 0


def inputs(*shape):
    return 6 * torch.randn(*shape, 96) * 0.9 ** torch.arange(96)


@pytest.fixture(scope="module")
def calibrated():
    torch.manual_seed(0)
    dense = nn.Linear(96, WORDS).requires_grad_(False)
    return dense, alsh.LSHLinear.from_linear(dense, calibration=inputs(400), top=1, recall=0.5)


def draw(scores, count=1):
    return torch.multinomial(scores.softmax(-1), count)


def only(scores, allowed, rest=-inf):
    mask = torch.full_like(scores, rest)
    mask[:, allowed] = 0
    return scores + mask


def top_k(scores, k):
    return scores.masked_fill(scores < torch.topk(scores, k)[0][..., -1, None], -inf)


def penalised(scores):
    seen = SOME.expand(len(scores), -1)
    padded = F.pad(scores, (0, 1))
    return padded.scatter(1, seen, padded.gather(1, seen) * 3)[..., :WORDS]


def set_in_place(scores):
    scores[:, BANNED] = -inf
    scores[0, 7] = 1.5
    scores /= 0.5
    scores += torch.arange(WORDS).sin()
    return scores.argmax(-1)


def mask_is_reused(scores):
    mask = BANNED.clone()
    masked = scores.masked_fill(mask, -inf)
    mask.logical_not_()
    return masked.topk(20)


def written_through_a_view(scores):
    scores[:][:, :9000].fill_(-inf)
    scores.view(-1, WORDS)[:, 9000:15000] = -inf
    return scores.argmax(-1)


def written_under_a_view(scores):
    view, own = scores[:], scores.clone()
    scores[:, :15000] = -inf
    return view.argmax(-1), own.argmax(-1)


def banned_one_by_one(scores):
    for word in range(1500):
        scores[:, word] = -inf
    return scores.argmax(-1)


# These need few outputs.
NARROW = {
    "greedy": lambda s: s.argmax(-1),
    "over all rows": lambda s: (s.argmax(), s.max(), s.max(1), s.argmax(1, keepdim=True)),
    "top": lambda s: s.topk(20),
    "drawn": draw,
    "drawn twice, hot": lambda s: draw(s / 2, 2),
    "drawn by a generator": lambda s: s.softmax(1).multinomial(1, generator=torch.Generator()),
    "most probable": lambda s: F.softmax(s, dim=-1).argmax(-1),
    "top_k": lambda s: draw(top_k(s, 20)),
    "top_k, then anything": lambda s: top_k(s, 20).sort().values[:, -25:].cumsum(1),
    "allowed": lambda s: only(s, SOME).argmax(-1),
    "top_k of fewer": lambda s: draw(top_k(only(s, SOME[:3]), 20)),
    "allowed by a finite mask": lambda s: draw(only(s, SOME[:3], torch.finfo().min)),
    "allowed, all read": lambda s: only(s, [5, 6]).log_softmax(-1),
    "picked": lambda s: (s[:, SOME], s[0, [3, 4]], s.index_select(1, SOME)),
    "where": lambda s: torch.where(BANNED, -inf, s).amax(-1),
    "penalised": lambda s: penalised(s).topk(5),
    "capped": lambda s: (30 * torch.tanh(s / 30)).topk(5),
    "trimmed": lambda s: s[:, :5000].float().contiguous().argmax(-1),
    "one row": lambda s: s[1].argmax(),
    "in place": set_in_place,
    "mask reused": mask_is_reused,
}
WIDE = {
    "normalised": lambda s: s.log_softmax(-1),
    "probabilities": lambda s: s.softmax(-1).topk(3),
    "times minus one": lambda s: (s * -1).argmax(-1),
    "subtracted": lambda s: torch.sub(torch.ones(1), s).argmax(-1),
    "as the divisor": lambda s: torch.div(torch.ones(1), s + 100).argmax(-1),
    "by a negative tensor": lambda s: (s / torch.tensor(-2)).argmax(-1),
    "reversed by alpha": lambda s: torch.add(torch.ones(1), s, alpha=-1).argmax(-1),
    "smallest": lambda s: s.topk(3, largest=False),
    "down the batch": lambda s: (s.clone().argmax(axis=0), s.argmax(0)),
    "as in NumPy": lambda s: s.argmax(-1, keepdims=True),
    "nonzero": lambda s: torch.where(s),
    "moved columns": lambda s: F.pad(s, (5, 0)).argmax(-1),
    "later columns": lambda s: s[:, 5000:].argmax(-1),
    "reshaped": lambda s: s.view(-1).argmax(),
    "broadcast": lambda s: (s + torch.zeros(3, 1, 1)).argmax(-1),
    "with itself": lambda s: (s - 2 * s).argmax(-1),
    "against a low bar": lambda s: s > -1,
    "with replacement": lambda s: torch.multinomial(s.softmax(-1), 3, replacement=True),
    "into another": lambda s: torch.ones(2, WORDS).add_(s),
    "out": lambda s: torch.add(s, 1, out=torch.empty(0)),
    "numpy": lambda s: torch.from_numpy(np.asarray(s)),
    "constructor": lambda s: torch.as_tensor(s, dtype=torch.float64),
    "pickled": lambda s: (pickle.loads(pickle.dumps(s)), copy.deepcopy(s)),
    "written through a view": written_through_a_view,
    "written under a view": written_under_a_view,
    "banned one by one": banned_one_by_one,
}


@pytest.mark.quick_cases(15)
@pytest.mark.parametrize("name", [*NARROW, *WIDE])
def test_programs_get_the_dense_answer(calibrated, name):
    (dense, layer), program = calibrated, (NARROW | WIDE)[name]
    for seed, x in enumerate(inputs(8 if name in NARROW else 1, 2, 3)):
        torch.manual_seed(seed)
        theirs, their_next = program(dense(x)[:, -1].clone()), torch.rand(1)
        torch.manual_seed(seed)
        with alsh.decoding():
            ours, our_next = program(layer(x)[:, -1].clone()), torch.rand(1)
        torch.testing.assert_close((ours, our_next), (theirs, their_next), atol=1e-4, rtol=1e-3)
        assert name in WIDE or (layer.why_dense is None and layer.active_share < 0.1)


def test_no_attribute_hides_one_of_a_tensor():
    own = {*DeferredScores.__annotations__, *vars(DeferredScores)}
    assert not {name for name in own if not name.startswith("__")} & set(dir(torch.Tensor))


def test_unfamiliar_inputs_get_more_candidates(calibrated):
    dense, layer = calibrated
    familiar = inputs(20, 1)
    shares, missed = [], 0
    for batch in (familiar, familiar + 0.7 * torch.randn(20, 1, 96)):
        shares.append(0)
        for x in batch:
            missed += int(layer(x).argmax() != dense(x).argmax())
            with alsh.decoding():
                assert layer(x).argmax() == dense(x).argmax()
            shares[-1] += layer.active_share
    assert missed > 4 and shares[1] > 1.5 * shares[0]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_rounds_and_breaks_ties_as_dense_does(calibrated, dtype):
    dense, layer = (copy.deepcopy(each).to(dtype) for each in calibrated)
    for x in inputs(12, 1).to(dtype):
        exact = F.linear(x.float(), dense.weight.float(), dense.bias.float()).to(dtype)
        with alsh.decoding():
            assert layer(x).float().argmax(-1) == exact.argmax(-1) and layer.why_dense is None
            torch.testing.assert_close(layer(x).topk(5).values, exact.topk(5).values)


def test_outputs_that_outlive_the_block_keep_their_values(calibrated):
    (dense, layer), x = copy.deepcopy(calibrated), inputs(1)
    with alsh.decoding():
        kept = layer(changed := x.clone())
        changed.zero_()
    layer.weight.neg_()
    assert kept.equal(dense(x)) and "kept after decoding" in layer.why_dense
    with alsh.decoding():
        unread = layer(x)
        layer.weight.neg_()
        assert layer(x).argmax() == dense(x).argmax()
        with pytest.raises(RuntimeError, match="weights changed before its outputs were read"):
            unread.argmax()


def test_what_cannot_be_deferred_is_dense(calibrated):
    (dense, layer), x = calibrated, inputs(1)
    with alsh.decoding():
        assert layer(x * torch.nan).argmax(-1).equal(dense(x * torch.nan).argmax(-1))
        assert "not finite" in layer.why_dense
        with torch.autocast("cpu"):
            assert layer(x).equal(dense(x)) and "autocast" in layer.why_dense
        assert layer(x.clone().requires_grad_()).requires_grad
        for program in (lambda s: draw(s - inf), lambda s: s.topk(WORDS + 1), lambda s: s + SOME):
            with pytest.raises(RuntimeError):
                program(layer(x))


def test_another_thread_is_not_affected(calibrated):
    kinds = []
    with alsh.decoding():
        thread = threading.Thread(target=lambda: kinds.append(type(calibrated[1](inputs(1)))))
        thread.start()
        thread.join()
        assert kinds == [torch.Tensor] != [type(calibrated[1](inputs(1)))]


@pytest.mark.slow
def test_compiled_code_gets_exact_outputs(calibrated):
    (dense, layer), x = calibrated, inputs(1)
    mask = torch.compile(lambda s: s.masked_fill_(BANNED, -inf), backend="eager")
    with alsh.decoding():
        assert torch.compile(layer, backend="eager")(x).equal(dense(x))
        mask(scores := layer(x))
        torch.testing.assert_close(scores + 0, dense(x).masked_fill(BANNED, -inf))
