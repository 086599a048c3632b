"""`hash_outputs` on small random models, with transformers' `generate` where that is installed."""

import pytest
import torch
from helpers import ROOT, same_state
from torch import nn

import alsh
from alsh import _extension

pytestmark = pytest.mark.skipif(not _extension.native, reason="without the kernel it runs dense")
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
    ours, theirs = (each(torch.tensor([[5, 6]]))["words"] for each in (fast, model))
    assert ours.argmax(-1).equal(theirs.argmax(-1)) and not ours.equal(theirs)


@torch.no_grad()
def test_it_is_saved_once_and_loads_into_an_empty_model(tagger, tmp_path):
    (model, fast), path = tagger, tmp_path / "fast.pt"
    alsh.save(fast, path)
    assert path.stat().st_size < 1.3 * model.embed.weight.nbytes
    with torch.device("meta"):
        empty, other = Tagger(), Tagger(WORDS + 1)
    for architecture in (empty, fast):
        loaded, x = alsh.load(path, architecture), tokens(1, 2)
        assert loaded(x)["words"].equal(fast(x)["words"]) and loaded.head.why_dense is None
        assert loaded.head.weight is loaded.embed.weight and loaded.report == fast.report
    with pytest.raises(ValueError, match=r"not made from this Tagger: its embed\.weight has shape"):
        alsh.load(path, other)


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


@pytest.mark.parametrize("kind", ["gpt2", "t5"])
def test_generate_with_beams_and_sampling(kind, tmp_path):
    hub = pytest.importorskip("transformers")
    special = {"vocab_size": WORDS, "bos_token_id": 1, "eos_token_id": 1, "pad_token_id": 0}
    if kind == "gpt2":
        model = hub.GPT2LMHeadModel(hub.GPT2Config(n_embd=128, n_layer=1, n_head=2, **special))
    else:
        sizes = {"d_model": 128, "d_ff": 32, "num_layers": 1, "num_heads": 2}
        model = hub.T5ForConditionalGeneration(
            hub.T5Config(**sizes, **special, decoder_start_token_id=0)
        )
    ids = tokens(8, 64)
    fast = alsh.hash_outputs(
        model.eval(), hub.BatchEncoding({"input_ids": ids}), top=4, recall=0.98
    )
    assert type(fast) is type(model) and fast.lm_head.weight is fast.get_input_embeddings().weight
    alsh.save(fast, tmp_path / "fast.pt")
    for settings in ({}, {"num_beams": 2}, {"do_sample": True, "top_k": 2}):
        texts = []
        for each in (model, fast, alsh.load(tmp_path / "fast.pt", model)):
            torch.manual_seed(0)
            texts.append(each.generate(ids[:1, :6], max_new_tokens=4, **settings))
        assert texts[1].equal(texts[2]) and fast.lm_head.why_dense is None
        assert "num_beams" in settings or texts[0].equal(texts[1])  # beams compare estimated sums


@torch.no_grad()
def test_the_sample_of_a_saved_model():
    folder = ROOT / "tests/fixtures/signs-v1"
    saved = torch.load(folder / "outputs.pt", weights_only=True)
    layer = alsh.load(folder / "hashed.pt", nn.Sequential(nn.Linear(4, 1024)))[0]
    assert layer.select(saved["x"]).item.equal(saved["selected"])
