"""Each way of decoding, with a hashed output layer and with the dense one: same tokens, and time."""

import re
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

import alsh
from alsh.experiments.benchmark.timing import Seconds, interleaved, threads
from alsh.experiments.reports.output import Output, speed_up
from alsh.experiments.reports.tables import Table, Value

_REPLAYED = 128  # tokens of one call of generate


class Agreement(TypedDict):
    by_text: dict[str, float]  # the share of tokens that are the dense layer's
    from_estimates: float  # the control, on the test text
    scored: float  # the mean share of outputs that were computed, on the test text


class Timing(TypedDict):
    seconds: Seconds
    same_texts: int


def arguments_for(decoding: dict[str, Any], tokenizer: Any) -> dict[str, Any]:
    """Those of `generate`. `allowed` is a pattern that each token's text must match."""
    arguments: dict[str, Any] = {"do_sample": False, "pad_token_id": 0} | decoding
    if pattern := arguments.pop("allowed", None):
        texts = tokenizer.batch_decode([[token] for token in range(len(tokenizer))])
        allowed = [token for token, text in enumerate(texts) if re.fullmatch(pattern, text)]
        arguments["prefix_allowed_tokens_fn"] = lambda *_: allowed
    return arguments


def agreement_of(
    dense: nn.Linear, layer: Any, inputs: dict[str, Tensor], arguments: dict[str, Any]
) -> Agreement:
    """Both layers get the states of a real text, so one token that differs does not change the rest."""
    shares: list[float] = []
    by_text, from_estimates, scored = {}, 0.0, 0.0

    def counting(x: Tensor) -> Tensor:
        shares.append(layer.active_share)  # of the call before, which has been read by now
        return layer(x)

    for kind, states in inputs.items():
        shares.clear()
        truth = _replay(dense, states, arguments, in_one_product=True)
        tokens = _replay(counting, states, arguments, alsh.decoding)
        by_text[kind] = float((tokens == truth).double().mean())
        if kind == "test":
            scored = (sum(shares[1:]) + layer.active_share) / len(shares)
            from_estimates = float((_replay(layer, states, arguments) == truth).double().mean())
    return {"by_text": by_text, "from_estimates": from_estimates, "scored": scored}


def _replay(
    head: Callable[[Tensor], Tensor],
    states: Tensor,
    arguments: dict[str, Any],
    scope: Callable[[], Any] = nullcontext,
    in_one_product: bool = False,
) -> Tensor:
    """The tokens that transformers' own `generate` picks, in a shell that has no layers."""
    from transformers import GPT2Config, GPT2LMHeadModel
    from transformers.modeling_outputs import CausalLMOutputWithPast

    no_ends: Any = {"bos_token_id": None, "eos_token_id": None}
    shell: Any = GPT2LMHeadModel(GPT2Config(n_layer=0, n_embd=1, n_head=1, **no_ends))

    def forward(logits: Any, input_ids: Tensor, **_: Any) -> Any:
        return CausalLMOutputWithPast(logits=next(logits))

    texts, start = [], torch.ones(1, 1, dtype=torch.long)
    for seed, some in enumerate(states[:, None, None].split(_REPLAYED)):
        shell.forward = partial(forward, iter(head(some)) if in_one_product else map(head, some))
        torch.manual_seed(seed)
        with scope():
            texts.append(
                shell.generate(start, max_new_tokens=len(some), use_cache=False, **arguments)
            )
    return torch.cat([text[0, 1:] for text in texts])


def timing_of(
    model: Any, fast: Any, prompts: tuple[Tensor, ...], tokens: int, arguments: dict[str, Any]
) -> Timing:
    """Of the whole models' `generate`. A short text warms them up."""
    texts: dict[str, list[list[int]]] = {"dense": [], "hashed": []}

    def write(name: str, writer: Any, task: tuple[Tensor, int]) -> None:
        ids, length = task
        torch.manual_seed(len(texts[name]))
        lengths = {"min_new_tokens": length, "max_new_tokens": length}
        text = writer.generate(ids, attention_mask=torch.ones_like(ids), **lengths, **arguments)
        texts[name].append(text[0].tolist())

    writers = {"dense": partial(write, "dense", model), "hashed": partial(write, "hashed", fast)}
    with threads(1):
        seconds = interleaved(writers, [(prompts[0], 2), *((ids, tokens) for ids in prompts)])
    pairs = zip(texts["dense"][1:], texts["hashed"][1:], strict=True)
    return {"seconds": seconds, "same_texts": sum(a == b for a, b in pairs)}


def report_decodings(results: dict[str, Any], settings: Any, out: Output) -> None:
    table = Table("output-layers-decoding", "Each way of decoding", ["model", "decoding"])
    kinds = ("test", *settings["texts"]["others"])
    table.notes = [
        "A text's column is the share of tokens, in percent, that are the dense layer's, when both "
        "layers get that text's states and generate chooses with the same seed. The control decodes "
        "the test text from the lone layer's estimates. The gain is of the whole model's generate, "
        "timed as in output-layers-generate.",
        *(f"{name}: {own}." for name, own in settings["decodings"].items()),
    ]
    table.decimals = 2
    texts = {f"agreement, {kind} (%)": kind for kind in kinds}
    table.show({"speed-up (x)": "gain (x)", **texts, "agreement from estimates (%)": "control"})
    for model, result in results.items():
        greedy: Timing = {"seconds": result["generate_seconds"], "same_texts": result["same_texts"]}
        for name in ("greedy", *settings["decodings"]):
            row: dict[str, Value] = {}
            if timing := greedy if name == "greedy" else result["timings"].get(name):
                row["speed-up (x)"] = speed_up(
                    timing["seconds"]["dense"], timing["seconds"]["hashed"]
                )
                row["same text (%)"] = 100 * timing["same_texts"] / settings["prompts"]
            if found := result["agreements"].get(name):
                row |= {f"agreement, {k} (%)": 100 * v for k, v in found["by_text"].items()}
                row["agreement from estimates (%)"] = 100 * found["from_estimates"]
                row["outputs computed (%)"] = 100 * found["scored"]
            if row:
                table.add([model, name.replace("_", " ")], row)
    every = [found for result in results.values() for found in result["agreements"].values()]
    out.table(
        table,
        f"Whatever the model and the decoding, at least {min(a['by_text']['test'] for a in every):.2%} "
        "of the test text's tokens are the dense layer's. Decoding from estimates gives as few as "
        f"{min(a['from_estimates'] for a in every):.1%}.",
    )
