"""`hash_outputs` on small random models."""

import pytest
import torch
from helpers import ROOT, same_state
from torch import nn

import alsh
from alsh._base import extension

pytestmark = pytest.mark.skipif(not extension.native, reason="without the kernel it runs dense")
WORDS = 20000


class Tagger(nn.Module):
    """A wide layer inside, a wide head that is tied to the embedding, and a narrow head."""

    def __init__(self, words=WORDS, width=96):
        super().__init__()
        self.embed, self.tags = nn.Embedding(words, width), nn.Linear(width, 5)
        self.body = nn.Sequential(nn.Linear(width, 1024), nn.ReLU(True), nn.Linear(1024, width))
        self.mix, self.head = nn.Linear(width, width), nn.Linear(width, words, bias=False)
        self.head.weight = self.embed.weight

    def forward(self, ids, attention_mask=None):
        x = self.mix(self.body(self.embed(ids))) * 0.9 ** torch.arange(self.mix.in_features)
        return {"words": self.head(x).log_softmax(-1), "tags": self.tags(x)}


def tokens(*shape):
    return torch.randint(2, WORDS, shape)


@pytest.fixture(scope="module")
def tagger():
    torch.manual_seed(0)
    model = Tagger()
    return model, alsh.hash_outputs(model, [(tokens(4, 100), "labels") for _ in range(2)])


@torch.no_grad()
def test_only_the_wide_output_layer_of_a_copy_is_hashed(tagger):
    model, fast = tagger
    assert type(fast) is Tagger and type(model.head) is nn.Linear and model.training
    assert [n for n, m in fast.named_modules() if isinstance(m, alsh.LSHLinear)] == ["head"]
    assert fast.head.weight is fast.embed.weight is not model.embed.weight
    assert f"head: {fast.head.candidates} candidates of 20,000" in str(fast.report)
    assert "tags: stays dense, which is faster for only 5 outputs" in str(fast.report)
    ours, theirs = (each(torch.tensor([[5]]))["words"] for each in (fast, model))
    assert ours.argmax(-1).equal(theirs.argmax(-1)) and not ours.equal(theirs)


@torch.no_grad()
def test_it_is_saved_once_and_loads_into_an_empty_model(tagger, tmp_path):
    (model, fast), path = tagger, tmp_path / "fast.pt"
    alsh.save(fast, path)
    assert path.stat().st_size < 1.3 * model.embed.weight.nbytes
    with torch.device("meta"):
        empty, other = Tagger(), Tagger(WORDS + 1)
    for architecture in (empty, fast):
        loaded, x = alsh.load(path, architecture), tokens(1, 1)
        assert loaded(x)["words"].equal(fast(x)["words"]) and loaded.head.why_dense is None
        assert loaded.head.weight is loaded.embed.weight and loaded.report == fast.report
    with pytest.raises(ValueError, match=r"not made from this Tagger: its embed\.weight has shape"):
        alsh.load(path, other)


def test_a_model_that_was_halved_afterwards_keeps_its_check(tmp_path):
    model, path = nn.Sequential(nn.Tanh(), nn.Linear(16, 2000)), tmp_path / "fast.pt"
    with pytest.warns(UserWarning, match="not make this model faster"):
        fast = alsh.hash_outputs(model, torch.randn(300, 16), recall=0.9).bfloat16()
    alsh.save(fast, path)
    assert alsh.load(path, model)[1].weight.equal(fast[1].weight)
    with pytest.raises(ValueError, match="other outputs"):
        alsh.load(path, nn.Sequential(nn.Sigmoid(), model[1]))


def test_padding_is_left_out(tagger):
    mask = (torch.arange(100) < 40).long().expand(4, -1)
    batch = {"ids": torch.arange(400).view(4, 100), "attention_mask": mask, "labels": mask}
    with pytest.raises(ValueError, match=r"head: calibration needs .* got 160"):
        alsh.hash_outputs(tagger[0], batch)


def test_mistakes_and_models_with_nothing_to_gain(tagger):
    model, fast = tagger
    for call, message in [
        (lambda: alsh.hash_outputs(model, []), "batches is empty"),
        (lambda: alsh.hash_outputs(model, ["some text"]), "tokenizer"),
        (lambda: alsh.hash_outputs(model, tokens(1, 2), layers=["embed"]), "no Linear named embed"),
        (lambda: alsh.hash_outputs(model, tokens(1, 2), recall=99), "recall must be"),
        (lambda: alsh.hash_outputs(fast, tokens(1, 2)), "hashed already"),
        (lambda: alsh.hash_outputs(nn.ReLU(), torch.ones(2)), "no Linear layer"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    with pytest.warns(UserWarning, match="will not make this model faster"):
        same = alsh.hash_outputs(narrow := nn.Linear(8, 10), torch.ones(3, 8))
    assert same_state(same.state_dict(), narrow.state_dict())


@torch.no_grad()
@pytest.mark.parametrize("layout", ["batch first", "time first", "flat"])
def test_a_text_is_scored_exactly_in_any_layout(layout):
    layers = [nn.Embedding(1000, 24), nn.Linear(24, 96), nn.Linear(96, WORDS)]
    model = nn.Sequential(*layers[:2], nn.Flatten(0, int(layout == "flat")), layers[2])
    fast, text = alsh.hash_outputs(model, torch.arange(400).view(4, 100)), torch.tensor([[3, 4]])
    text = text.T if layout == "time first" else text
    assert fast(text).equal(model(text)) and "2 positions" in fast[3].why_dense
    assert not fast(text[:1, :1]).equal(model(text[:1, :1])) and fast[3].why_dense is None


@torch.no_grad()
def test_loading_refuses_a_model_that_computes_something_else(tagger, tmp_path):
    (_, fast), path = tagger, tmp_path / "fast.pt"
    with torch.device("meta"):
        same, other = Tagger(), Tagger()
    other.body[1] = nn.GELU()
    alsh.save(fast, path)
    alsh.save(alsh.load(path, same), path)  # the check survives a second saving
    with pytest.raises(ValueError, match="not made from this Tagger: it gives other outputs"):
        alsh.load(path, other)
    by_hand = nn.Sequential(nn.ReLU(), fast.head)  # whose inputs are not known
    alsh.save(by_hand, path)
    dense = nn.Linear(96, WORDS, bias=False, device="meta")
    assert alsh.load(path, nn.Sequential(nn.ReLU(), dense))[1].weight.equal(fast.head.weight)
    with pytest.raises(ValueError, match=r"its 0 is Tanh\(\), not ReLU\(\)"):
        alsh.load(path, nn.Sequential(nn.Tanh(), dense))


@torch.no_grad()
def test_the_sample_of_a_saved_model():
    folder = ROOT / "tests/fixtures/signs-v1"
    saved = torch.load(folder / "outputs.pt", weights_only=True)
    layer = alsh.load(folder / "hashed.pt", nn.Sequential(nn.Linear(4, 1024)))[0]
    assert layer.select(saved["x"]).item.equal(saved["selected"])
