"""Language models' output layers: sign codes against int8, int4 and Faiss, and in generate."""

import copy
import hashlib
import json
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path, PurePath
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import alsh
from alsh._base.checks import check_int, check_real
from alsh.experiments.benchmark.timing import Seconds, timed_once
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import COLOURS, Output, median, panels, speed_up
from alsh.experiments.reports.tables import Table, Value, listed
from alsh.experiments.studies.vink.decodings import (
    Agreement,
    Timing,
    agreement_of,
    arguments_for,
    report_decodings,
    timing_of,
)
from alsh.experiments.studies.vink.layer_alone import (
    DEFAULT,
    OTHER_LAYERS_MB,
    OURS,
    Method,
    finders_for,
    layer_seconds,
    tuned,
)
from alsh.experiments.studies.vink.texts import read_text
from alsh.graph.checking import first_line
from alsh.graph.output_layers import calls_of, inputs_of

PACKAGES = ("transformers", "faiss-cpu", "onnxruntime")
_LENGTH = 128  # tokens of one sequence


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
    decodings: NotRequired[dict[str, dict[str, Any]]]
    timed_models: NotRequired[int]
    models_with_peers: NotRequired[int]


class Result(TypedDict):
    shape: list[int]
    fit_seconds: float
    added_bytes: int
    methods: dict[str, Method | None]
    seconds: Seconds
    generate_seconds: Seconds
    same_texts: int
    perplexity: dict[str, float]
    agreements: NotRequired[dict[str, Agreement]]  # by decoding
    timings: NotRequired[dict[str, Timing]]  # of the decodings other than greedy


class Record(TypedDict):
    settings: Settings
    models: dict[str, Result | None]


@torch.no_grad()
def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("output-layers")
    check_real("studies.output_layers.agreement", settings["agreement"], 0, 1, "(]")
    for name in ("most_candidates", "rounds", "prompts", "new_tokens"):
        check_int(f"studies.output_layers.{name}", dict(settings)[name], 1)
    for name in ("timed_models", "models_with_peers"):
        check_int(f"studies.output_layers.{name}", dict(settings)[name], 0)
    if not (can_run := find_spec("transformers") is not None):
        print("Not run: the language models. `make install-peers` installs transformers.")
    results = {
        PurePath(name).name: _compare(setup, name, settings, place) if can_run else None
        for place, name in enumerate(settings["models"])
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


def _compare(setup: StudySetup, name: str, settings: Settings, place: int) -> Result:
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
    digest = hashlib.sha256(json.dumps([texts, tokens]).encode())
    for weight in model.parameters():
        digest.update(weight.detach().contiguous().numpy().data)

    def states_of(some: list[dict[str, Tensor]]) -> Tensor:
        return torch.cat(inputs_of(model, [head], calls_of(model, some), 2**62)[head])

    calibration = states_of(batches["calibration"])
    layer, fit_seconds = timed_once(
        partial(alsh.LSHLinear.from_linear, dense, calibration=calibration)
    )
    folder = Path(setup.cfg.paths.runs) / "studies" / f"output-layers-{digest.hexdigest()[:12]}"
    finders = finders_for(dense, layer, calibration, folder, place < settings["models_with_peers"])
    decodings: dict[str, dict[str, Any]] = {"greedy": {}, **settings["decodings"]}
    arguments = {kind: arguments_for(own, tokenizer) for kind, own in decodings.items()}

    @cache
    def inputs() -> dict[str, Tensor]:
        return {kind: states_of(some) for kind, some in batches.items() if kind != "calibration"}

    def decoded() -> dict[str, Any]:
        tests = {kind: states for kind, states in inputs().items() if kind != "validation"}
        labels = torch.cat([batch["labels"].flatten() for batch in batches["test"]])
        heads = {"dense": dense, "hashed": layer}
        return {
            "perplexity": {
                k: _perplexity(each, tests["test"], labels) for k, each in heads.items()
            },
            "agreements": {  # beams need a text of their own
                kind: agreement_of(dense, layer, tests, own)
                for kind, own in arguments.items()
                if own.get("num_beams", 1) == 1
            },
        }

    found = setup.remembered([folder.name, decodings], decoded)
    installed = [method for method, finder in finders.items() if finder]
    methods = setup.remembered(
        [folder.name, installed, settings["agreement"], settings["most_candidates"]],
        lambda: tuned(dense, layer, finders, inputs(), settings),
    )
    states = states_of(batches["test"][:1])
    seconds = layer_seconds(dense, layer, finders, methods, states, settings["rounds"])
    fast = alsh.hash_outputs(model, batches["calibration"])
    later = _batches(model, tokenizer, test[len(test) // 2 :], _LENGTH * settings["prompts"])
    prompts = torch.cat([batch["input_ids"][:, :32] for batch in later]).split(1)
    timings = {
        kind: timing_of(model, fast, prompts, settings["new_tokens"], own)
        for kind, own in arguments.items()
        if place < settings["timed_models"] or kind == "greedy"
    }
    greedy = timings.pop("greedy")
    return {
        "shape": list(dense.weight.shape),
        "fit_seconds": fit_seconds,
        "added_bytes": layer.signs.nbytes,
        "methods": methods,
        "seconds": seconds,
        "generate_seconds": greedy["seconds"],
        "same_texts": greedy["same_texts"],
        "perplexity": found["perplexity"],
        "agreements": found["agreements"],
        "timings": timings,
    }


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
        f"One thread, with {OTHER_LAYERS_MB} MB of other weights read before each call. The median of "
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
        "prompts, on one thread, with the default settings. Perplexity is on the test tokens; its "
        "change is that of a lone layer, which gives estimates, since the model scores exactly. "
        "The fit is timed once, and includes the choice of candidates."
    ]
    for model, result in record["models"].items():
        if result is None:
            layers.add([model, OURS], {"speed-up (x)": None})
            whole.add([model], {"speed-up (x)": None})
            continue
        layers.add([model, "dense"], {"time (ms)": 1e3 * median(_dense_seconds(result))})
        for name, method in result["methods"].items():
            layers.add(
                [model, name], _method_row(result, name) if method else {"speed-up (x)": None}
            )
        whole.add([model], _model_row(result, settings["prompts"]))
    done = {model: result for model, result in record["models"].items() if result}
    out.table(layers, " ".join(_against_peers(*each) for each in done.items()) or "Not run.")
    gains = (f"{whole.span('speed-up (x)', model=model)}x as fast for {model}" for model in done)
    out.table(whole, f"Greedy generation is {listed(gains)}." if done else "Not run.")
    if "decodings" in settings and done:
        report_decodings(done, settings, out)
    if with_peers := {
        model: result for model, result in done.items() if len(result["methods"]) > 2
    }:
        _draw(with_peers, out)


def _against_peers(model: str, result: Result) -> str:
    """The fastest peer of those that find the largest output for 99.9% of the test tokens."""
    gains = {
        name: speed_up(_dense_seconds(result), result["seconds"][name])
        for name, method in result["methods"].items()
        if method and (name == OURS or (name != DEFAULT and method["agreement"]["test"] >= 0.999))
    }
    text = f"Sign codes make {model}'s layer {gains.pop(OURS):.1f}x as fast"
    best = max(gains, key=gains.__getitem__, default=None)
    return f"{text}, and the best peer ({best}) {gains[best]:.1f}x." if best else f"{text}."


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
    figure, axes = panels(1, len(results), width=max(4.0, 8 / len(results)))
    for panel, (model, result) in zip(axes, results.items(), strict=True):
        rows = {
            n: _method_row(result, n) for n, m in result["methods"].items() if m and n != DEFAULT
        }
        gains: Any = [row["speed-up (x)"] for row in rows.values()]
        bars = panel.barh(list(rows), gains, color=[COLOURS[2 if n == OURS else 7] for n in rows])
        labels = [
            f"{r['speed-up (x)']:.1f}x, {r['agreement, test (%)']:.2f}%" for r in rows.values()
        ]
        panel.bar_label(bars, labels, padding=3, fontsize=8)
        panel.set(title=model, xlabel="Speed-up over dense (x)", xlim=(0, 1.6 * max(gains)))
        panel.invert_yaxis()
        panel.tick_params(labelleft=panel is axes[0])
    title = "An output layer for one token: speed-up, and how often the largest output is found"
    out.figure("output-layers", figure, title)
