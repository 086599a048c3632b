"""A hashed model's `generate` against the dense one's, on small random models of transformers."""

import copy
import inspect
import pickle

import pytest
import torch

import alsh
from alsh._base import extension

hub = pytest.importorskip("transformers")
pytestmark = pytest.mark.skipif(not extension.native, reason="without the kernel it runs dense")
WORDS = 20000
SPECIAL = {"vocab_size": WORDS, "bos_token_id": 1, "eos_token_id": 1, "pad_token_id": 0}
IDS = torch.randint(2, WORDS, (8, 48), generator=torch.Generator().manual_seed(0))


def gpt2(**changes):
    config = hub.GPT2Config(**{"n_embd": 128, "n_layer": 1, "n_head": 2} | SPECIAL | changes)
    return hub.GPT2LMHeadModel(config)


def t5():
    sizes = {"d_model": 128, "d_ff": 32, "num_layers": 1, "num_heads": 2}
    config = hub.T5Config(**sizes, **SPECIAL, decoder_start_token_id=0)
    return hub.T5ForConditionalGeneration(config)


def hashed(model, last_norm, batch):
    """Trained models' states have a few strong directions, and so have a few likely tokens."""
    last_norm.weight.data = 20 * 0.9 ** torch.arange(128)
    fast = alsh.hash_outputs(model.eval(), hub.BatchEncoding(batch), top=4, recall=0.98)
    assert type(fast) is type(model) and fast.lm_head.weight is fast.get_input_embeddings().weight
    return model, fast


@pytest.fixture(scope="module")
def decoder():
    torch.manual_seed(0)
    return hashed(model := gpt2(), model.transformer.ln_f, {"input_ids": IDS})


class EveryOther:
    """A user's processor, which has a state and writes to the scores."""

    turn = 0

    def __call__(self, ids, scores):
        self.turn += 1
        scores[:, self.turn % 2 :: 2] = -torch.inf
        return scores


SAMPLED = {"do_sample": True}
HASHED = {
    "greedy": {"min_new_tokens": 3},
    "allowed": {"prefix_allowed_tokens_fn": lambda *_: list(range(100, 110))},
    "sampled": SAMPLED,
    "sampled from two": SAMPLED | {"top_k": 2},
    "sampled from all": SAMPLED | {"top_k": 0, "temperature": 1.3},
    "nucleus": SAMPLED | {"top_p": 0.8, "min_p": 0.01, "num_return_sequences": 2},
    "penalties": {"repetition_penalty": 1.5, "no_repeat_ngram_size": 2, "bad_words_ids": [[7]]},
    "biased": {"sequence_bias": [[[9], 2.5]], "suppress_tokens": [3], "forced_eos_token_id": 1},
    "own processor": {"logits_processor": [EveryOther()]},
    "no cache": {"use_cache": False},
}
DENSE = {
    "beams": {"num_beams": 2},
    "sampled beams": SAMPLED | {"num_beams": 2},
    "nucleus of all": SAMPLED | {"top_k": 0, "top_p": 0.8},
    "guided": {"guidance_scale": 1.5},
}


def text_of(model, prompt=IDS[:1, :6], **settings):
    torch.manual_seed(0)
    return model.generate(prompt, max_new_tokens=4, **copy.deepcopy(settings))


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("name", [*HASHED, *DENSE])
def test_it_writes_the_dense_text(decoder, name):
    (model, fast), settings = decoder, (HASHED | DENSE)[name]
    for prompt in IDS[:3, None, :6]:
        assert text_of(fast, prompt, **settings).equal(text_of(model, prompt, **settings))
        assert (fast.lm_head.why_dense is None) == (name in HASHED)


def test_drafts_are_checked_as_the_dense_model_checks_them(decoder):
    (model, fast), prompt = decoder, IDS[:1, :3].repeat(1, 3)
    for settings in ({"prompt_lookup_num_tokens": 2}, {"assistant_model": fast}):
        assert fast.generate(prompt, max_new_tokens=4, **settings).equal(text_of(model, prompt))


def test_returned_scores_are_exact_and_ordinary_tensors(decoder):
    settings = {"return_dict_in_generate": True, "output_scores": True, "output_logits": True}
    theirs, ours = (text_of(each, **SAMPLED, **settings) for each in decoder)
    torch.testing.assert_close([ours.scores, ours.logits], [theirs.scores, theirs.logits])
    assert {type(x) for x in ours.scores + ours.logits} == {torch.Tensor}
    assert type(ours) is type(theirs) and ours.sequences.equal(theirs.sequences)


@torch.no_grad()
@pytest.mark.parametrize("length", [1, 2, 32, 33])
def test_scoring_is_exact_at_any_length(decoder, length):
    theirs, ours = (each(IDS[:1, :length]).logits for each in decoder)
    assert ours.equal(theirs) and "exact" in decoder[1].lm_head.why_dense


def test_copies_and_files_generate_with_their_own_layer(decoder, tmp_path):
    (model, fast), path = decoder, tmp_path / "fast.pt"
    alsh.save(fast, path)
    for other in (copy.deepcopy(fast), pickle.loads(pickle.dumps(fast)), alsh.load(path, model)):
        other.lm_head.why_dense = "not called"
        assert text_of(other, **SAMPLED).equal(text_of(model, **SAMPLED))
        assert other.lm_head.why_dense is None
    assert inspect.signature(fast.generate) == inspect.signature(model.generate)
    with torch.device("meta"):
        other_heads = gpt2(n_head=8)
    with pytest.raises(ValueError, match="it gives other outputs with the same weights"):
        alsh.load(path, other_heads)


def test_added_tokens_can_be_chosen(decoder):
    model, fast = copy.deepcopy(decoder)
    best = int(text_of(fast)[0, 6])
    for each in (model, fast):
        weight = each.resize_token_embeddings(WORDS + 100, mean_resizing=False).weight.data
        weight[WORDS:] = 0
        weight[WORDS + 50] = 2 * weight[best]
    assert text_of(fast).equal(text_of(model)) and text_of(fast)[0, 6] == WORDS + 50
    assert fast.lm_head.why_dense is None
    fast.lm_head = model.lm_head
    with pytest.warns(UserWarning, match="lm_head was replaced"):
        assert text_of(fast).equal(text_of(model))


def test_a_model_with_an_encoder(tmp_path):
    model, fast = hashed(model := t5(), model.decoder.final_layer_norm, {"input_ids": IDS})
    alsh.save(fast, tmp_path / "fast.pt")
    loaded = alsh.load(tmp_path / "fast.pt", model)
    for settings in ({}, {"num_beams": 2}, SAMPLED | {"top_k": 2}):
        texts = [text_of(each, **settings) for each in (model, fast, loaded)]
        assert texts[0].equal(texts[1]) and texts[0].equal(texts[2])
        assert (fast.lm_head.why_dense is None) == ("num_beams" not in settings)
    assert loaded._hash_probe is not None
