"""Language models' output layers: sign codes against dense, int8, int4 and Faiss."""

import copy
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import PurePath
from typing import Any, TypedDict

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.nn import functional as F

import alsh
from alsh._checks import check_int, check_real
from alsh._prepared import Prepared
from alsh.experiments.benchmark.timing import Seconds, interleaved, threads, timed_once
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import COLOURS, Output, median, panels, speed_up
from alsh.experiments.reports.tables import Table, Value
from alsh.experiments.studies.vink.layer_peers import Finder, builders
from alsh.experiments.studies.vink.texts import read_text
from alsh.graph.checking import first_line
from alsh.graph.copying import twin
from alsh.graph.output_layers import calls_of, inputs_of

PACKAGES = ("transformers", "faiss-cpu", "onnxruntime")
_LENGTH = 128  # tokens of one sequence
_OURS, _DEFAULT = "sign codes", "sign codes, default"
_OTHER_LAYERS_MB = 160  # about what distilgpt2 reads between two calls of its output layer


class Texts(TypedDict):
    calibration: str
    test: str
    others: dict[str, str]


class Settings(TypedDict):
    models: list[str]
    texts: Texts
    tokens: dict[str, int]
    agreement: float
    most_candidates: int
    rounds: int
    prompts: int
    new_tokens: int


class Method(TypedDict):
    candidates: int
    agreement: dict[str, float]  # by text


class Result(TypedDict):
    shape: list[int]
    fit_seconds: float
    added_bytes: int
    methods: dict[str, Method | None]
    seconds: Seconds
    generate_seconds: Seconds
    same_texts: int
    perplexity: dict[str, float]


class Record(TypedDict):
    settings: Settings
    models: dict[str, Result | None]


@torch.no_grad()
def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("output-layers")
    check_real("studies.output_layers.agreement", settings["agreement"], 0, 1, "(]")
    for name in ("most_candidates", "rounds", "prompts", "new_tokens"):
        check_int(f"studies.output_layers.{name}", dict(settings)[name], 1)
    if not (can_run := find_spec("transformers") is not None):
        print("Not run: the language models. `make install-peers` installs transformers.")
    results = {
        PurePath(name).name: _compare(setup, name, settings) if can_run else None
        for name in settings["models"]
    }
    return {"settings": {**settings, "models": list(results)}, "models": results}


def _load(name: str) -> tuple[Any, Any]:
    from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

    safely = {"trust_remote_code": False}
    has_encoder = AutoConfig.from_pretrained(name, **safely).is_encoder_decoder
    kind: Any = AutoModelForSeq2SeqLM if has_encoder else AutoModelForCausalLM
    model = kind.from_pretrained(name, dtype=torch.float32, use_safetensors=True, **safely)
    # As loaded, the weights lie unaligned in a mapped file, which slows dense products down.
    return copy.deepcopy(model).eval(), AutoTokenizer.from_pretrained(name, **safely)


def _batches(model: Any, tokenizer: Any, text: str, tokens: int) -> list[dict[str, Tensor]]:
    """`labels` are the next tokens. A model with an encoder continues the text that it is given."""
    has_encoder, count = model.config.is_encoder_decoder, -(-tokens // _LENGTH)
    width = 2 * _LENGTH if has_encoder else _LENGTH + 1
    ids = tokenizer(text[: 16 * count * width], add_special_tokens=False, verbose=False).input_ids
    if len(ids) < count * width:
        raise UserError(f"a text has {len(ids)} tokens where {count * width} are needed")
    rows = torch.tensor(ids[: count * width]).view(count, width).split(4)
    return [{"input_ids": x[:, :_LENGTH], "labels": x[:, -_LENGTH:].contiguous()} for x in rows]


def _compare(setup: StudySetup, name: str, settings: Settings) -> Result:
    print(name, flush=True)
    try:
        model, tokenizer = _load(name)
    except OSError as error:
        raise UserError(f"cannot load the model {name}: {first_line(error)}") from error
    names, tokens = settings["texts"], settings["tokens"]
    book, test = read_text(setup, names["calibration"]), read_text(setup, names["test"])
    texts = {"calibration": book, "validation": book[len(book) // 2 :], "test": test}
    texts |= {kind: read_text(setup, file) for kind, file in names["others"].items()}
    batches = {
        kind: _batches(model, tokenizer, text, tokens.get(kind, tokens["other"]))
        for kind, text in texts.items()
    }
    dense = model.get_output_embeddings()
    head = next(key for key, module in model.named_modules() if module is dense)
    inputs = {
        kind: torch.cat(inputs_of(model, [head], calls_of(model, some), 2**62)[head])
        for kind, some in batches.items()
    }
    calibration = inputs.pop("calibration")
    layer, fit_seconds = timed_once(
        partial(alsh.LSHLinear.from_linear, dense, calibration=calibration)
    )
    methods, seconds = _layer_alone(dense, layer.eval(), calibration, inputs, settings)
    fast = alsh.hash_outputs(model, batches["calibration"])
    prompts = _batches(model, tokenizer, test[len(test) // 2 :], _LENGTH * settings["prompts"])
    generate_seconds, same = _generating(model, fast, prompts, settings["new_tokens"])
    labels = torch.cat([batch["labels"].flatten() for batch in batches["test"]])
    heads = {"dense": dense, "hashed": fast.get_output_embeddings()}
    return {
        "shape": list(dense.weight.shape),
        "fit_seconds": fit_seconds,
        "added_bytes": layer.signs.nbytes,
        "methods": methods,
        "seconds": seconds,
        "generate_seconds": generate_seconds,
        "same_texts": same,
        "perplexity": {
            key: _perplexity(each, inputs["test"], labels) for key, each in heads.items()
        },
    }


def _layer_alone(
    dense: nn.Linear, layer: Any, calibration: Tensor, inputs: dict[str, Tensor], settings: Settings
) -> tuple[dict[str, Method | None], Seconds]:
    if dense.bias is not None:
        raise UserError("this study's peers need an output layer without a bias")
    truth = {kind: _in_parts(lambda x: dense(x).argmax(1), x) for kind, x in inputs.items()}

    def agreement(find: Callable[[Tensor], Any], kind: str, rows: Any = slice(None)) -> Any:
        return _in_parts(find, inputs[kind][rows]) == truth[kind][rows]

    def fewest(finder: Finder) -> int:
        """Doubles the candidates, trying again only the inputs that were missed."""
        missed, candidates = np.arange(len(truth["validation"])), 1
        allowed = (1 - settings["agreement"]) * len(missed)
        while 2 * candidates <= min(settings["most_candidates"], dense.out_features):
            missed = missed[~agreement(finder(candidates), "validation", missed)]
            if len(missed) <= allowed:
                break
            candidates *= 2
        return candidates

    def ours(candidates: int) -> Callable[[Tensor], Any]:
        own = twin(layer)
        vars(own)["_prepared"] = Prepared()  # or the twins would empty each other's
        own.keep = candidates / layer.out_features
        return own

    def best_of(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Any]:
        return lambda x: function(x).numpy().argmax(1)

    row_bytes = layer.signs.nbytes // layer.out_features
    finders: dict[str, Any] = {_DEFAULT: lambda: lambda count: best_of(ours(count))}
    finders |= {_OURS: finders[_DEFAULT]} | builders(dense.weight.detach(), calibration, row_bytes)
    weight = dense.weight.detach().numpy()
    timed = {"dense/torch": dense, "dense/numpy": lambda x: weight @ x.numpy()[0]}
    methods: dict[str, Method | None] = dict.fromkeys(finders)
    for name, build in finders.items():
        if build is not None:
            finder = build()
            count = layer.candidates if name == _DEFAULT else fewest(finder)
            tests = [kind for kind in inputs if kind != "validation"]
            shares = {kind: float(agreement(finder(count), kind).mean()) for kind in tests}
            methods[name] = {"candidates": count, "agreement": shares}
            timed[name] = ours(count) if name in (_OURS, _DEFAULT) else finder(count)
    other_layers = nn.Linear(1024, _OTHER_LAYERS_MB * 256)
    rows = inputs["test"][torch.arange(settings["rounds"] + 2) * 61 % len(inputs["test"])].split(1)
    with threads(1), threadpool_limits(1):
        return methods, interleaved(
            timed, rows, 2, before=partial(other_layers, torch.ones(1, 1024))
        )


def _in_parts(find: Callable[[Tensor], Any], inputs: Tensor) -> Any:
    return np.concatenate([np.asarray(find(x)) for x in inputs.split(64)])


def _generating(
    model: Any, fast: Any, batches: list[dict[str, Tensor]], tokens: int
) -> tuple[Seconds, int]:
    prompts = torch.cat([batch["input_ids"][:, :32] for batch in batches]).split(1)
    texts: dict[str, list[list[int]]] = {"dense": [], "hashed": []}
    length = {"min_new_tokens": tokens, "max_new_tokens": tokens, "pad_token_id": 0}

    def write(name: str, writer: Any, ids: Tensor) -> None:
        out = writer.generate(ids, attention_mask=torch.ones_like(ids), do_sample=False, **length)
        texts[name].append(out[0].tolist())

    writers = {"dense": partial(write, "dense", model), "hashed": partial(write, "hashed", fast)}
    with threads(1):
        seconds = interleaved(writers, [prompts[0], *prompts])
    return seconds, sum(
        a == b for a, b in zip(texts["dense"][1:], texts["hashed"][1:], strict=True)
    )


def _perplexity(head: nn.Module, inputs: Tensor, labels: Tensor) -> float:
    parts = zip(inputs.split(64), labels.split(64), strict=True)
    return float(
        torch.cat([F.cross_entropy(head(x), y, reduction="none") for x, y in parts]).mean().exp()
    )


def _dense_seconds(result: Result) -> list[float]:
    return min(result["seconds"]["dense/torch"], result["seconds"]["dense/numpy"], key=median)


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    texts, tokens = settings["texts"], settings["tokens"]
    layers = Table(
        "output-layers", "A language model's output layer, for one token", ["model", "method"]
    )
    layers.notes = [
        f"One thread, with {_OTHER_LAYERS_MB} MB of other weights read before each call. The median of "
        f"{settings['rounds']} tokens; dense is the faster of PyTorch's and NumPy's products. Sign codes "
        "and dense give every output, and the others only the largest.",
        f"Each method re-ranks exactly the fewest candidates, a power of two up to "
        f"{settings['most_candidates']}, that find the largest output for {settings['agreement']:.2%} of "
        f"{tokens['validation']} validation tokens. For HNSW that number is efSearch. The default row "
        f"has what hash_outputs chooses. Calibration and validation are parts of {texts['calibration']}.",
        f"A text's column is the agreement in percent, for {tokens['test']} tokens of {texts['test']}, and "
        f"{tokens['other']} of each other text: {', '.join(texts['others'].values())}.",
        "Every peer gets centred rows. OPQ has 10 rounds of fitting. The low-rank control keeps the "
        "leading dimensions of a like fit in int8, in as many bytes as the codes.",
    ]
    others = {f"agreement, {kind} (%)": kind for kind in ("test", *texts["others"])}
    layers.decimals = 2
    layers.show({"candidates": "tried", "speed-up (x)": "gain (x)", **others})
    whole = Table("output-layers-generate", "Generating text with hash_outputs", ["model"])
    whole.notes = [
        f"Greedy generation of {settings['new_tokens']} tokens from each of {settings['prompts']} "
        "prompts, on one thread, with the default settings. Perplexity is on the test tokens, with "
        "estimates for all outputs but the candidates. The fit is timed once, and includes the "
        "choice of candidates."
    ]
    for model, result in record["models"].items():
        if result is None:
            layers.add([model, _OURS], {"speed-up (x)": None})
            whole.add([model], {"speed-up (x)": None})
            continue
        layers.add([model, "dense"], {"time (ms)": 1e3 * median(_dense_seconds(result))})
        for name, method in result["methods"].items():
            layers.add(
                [model, name], _method_row(result, name) if method else {"speed-up (x)": None}
            )
        whole.add([model], _model_row(result, settings["prompts"]))
    gains = layers.spans("speed-up (x)", "model", method=_OURS) or "not run"
    out.table(layers, f"The speed-up of sign codes over the dense layer is {gains}.")
    gains = whole.spans("speed-up (x)", "model") or "not run"
    out.table(whole, f"The speed-up of generation is {gains}.")
    if done := {model: result for model, result in record["models"].items() if result}:
        _draw(done, out)


def _method_row(result: Result, name: str) -> dict[str, Value]:
    method, seconds = result["methods"][name], result["seconds"][name]
    assert method is not None
    return {
        "candidates": method["candidates"],
        "time (ms)": 1e3 * median(seconds),
        "speed-up (x)": speed_up(_dense_seconds(result), seconds),
        **{f"agreement, {kind} (%)": 100 * share for kind, share in method["agreement"].items()},
    }


def _model_row(result: Result, prompts: int) -> dict[str, Value]:
    seconds, (outputs, features) = result["generate_seconds"], result["shape"]
    before, after = result["perplexity"]["dense"], result["perplexity"]["hashed"]
    return {
        "speed-up (x)": speed_up(seconds["dense"], seconds["hashed"]),
        "same text (%)": 100 * result["same_texts"] / prompts,
        "perplexity": before,
        "change (%)": 100 * (after / before - 1),
        "fit (s)": result["fit_seconds"],
        "memory (%)": 100 * result["added_bytes"] / (4 * outputs * features),
    }


def _draw(results: dict[str, Result], out: Output) -> None:
    figure, axes = panels(1, len(results), width=4.0)
    for panel, (model, result) in zip(axes, results.items(), strict=True):
        rows = {
            n: _method_row(result, n) for n, m in result["methods"].items() if m and n != _DEFAULT
        }
        gains: Any = [row["speed-up (x)"] for row in rows.values()]
        bars = panel.barh(list(rows), gains, color=[COLOURS[2 if n == _OURS else 7] for n in rows])
        labels = [
            f"{r['speed-up (x)']:.1f}x, {r['agreement, test (%)']:.2f}%" for r in rows.values()
        ]
        panel.bar_label(bars, labels, padding=3, fontsize=8)
        panel.set(title=model, xlabel="Speed-up over dense (x)", xlim=(0, 1.6 * max(gains)))
        panel.invert_yaxis()
        panel.tick_params(labelleft=panel is axes[0])
    title = "An output layer for one token: speed-up, and how often the largest output is found"
    out.figure("output-layers", figure, title)
