"""`alsh accelerate`: from a run or a named classifier and a folder of photos to one fast file."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

import alsh
from alsh._checks import check_int, check_real
from alsh.experiments import hub
from alsh.experiments.benchmark.timing import threads
from alsh.experiments.data.decoding import as_array, opened
from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError, did_you_mean
from alsh.experiments.saved_runs.classifier import load_run
from alsh.experiments.saved_runs.listing import DEFAULT_RUNS, run_folders
from alsh.experiments.saved_runs.prediction import image_entries, warn
from alsh.experiments.settings import settings_checked
from alsh.experiments.weights import State, imagenet_weights, misfit, read_state

Prepare = Callable[[Entry], Tensor]  # gives a batch of one


def accelerate_model(
    name: str,
    photos: Path,
    out: Path,
    weights: Path | None,
    agreement: float,
    limit: int,
    thread_count: int,
    integers: bool = True,
) -> None:
    with settings_checked():
        check_real("--agreement", agreement, 0, 1, "(]")
        check_int("--images", limit, 1)
        check_int("--threads", thread_count, 1)
    if out.is_dir() or not os.access(out.parent, os.W_OK):
        raise UserError(
            f"--out must be a file in a folder that exists and can be written, not {out}"
        )
    if out.exists() and not _is_ours(out):
        raise UserError(f"{out} exists, and is not an accelerated model; choose another --out")
    model, prepare, source = _model_for(name, weights)
    with ExitStack() as stack, threads(thread_count), settings_checked():
        entries = image_entries(photos.expanduser(), stack)
        chosen = sorted(np.random.default_rng(0).permutation(len(entries))[:limit])
        images = _readable([entries[i] for i in chosen], prepare)
        fast = alsh.accelerate(model, images, agreement, integers=integers)
    alsh.save(fast, out)
    print(f"{fast.report}\n\nWrote {out}. To use it:\n    fast = alsh.load({str(out)!r}, {source})")


def _is_ours(path: Path) -> bool:
    try:
        return torch.load(path, weights_only=True, mmap=True)["kind"] == "accelerated model"
    except Exception:  # any file can be named
        return False


def _model_for(name: str, weights: Path | None) -> tuple[nn.Module, Prepare, str]:
    """The model, its preprocessing, and Python that gives its architecture."""
    import torchvision

    names = torchvision.models.list_models(torchvision.models)
    path = Path(name).expanduser()
    is_run = path.exists() or any(name in folder.name for folder in run_folders(DEFAULT_RUNS))
    if name in names and not path.exists():
        return _torchvision_model(name, weights)
    if not is_run and hub.is_timm_name(name):
        return _timm_model(name, weights)
    if (path / "config.json").is_file() or (
        not is_run and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)
    ):
        if weights is not None:
            raise UserError("--weights is for torchvision and timm; this model has its own")
        model, transform, source = hub.transformers_model(str(path))
        return model, partial(_prepared, transform), source
    if not is_run:
        raise UserError(
            f"{name} is neither a run nor one of torchvision's classifiers.{did_you_mean(name, names)} "
            "`alsh runs` lists the runs. Write timm/NAME for timm, and OWNER/NAME for Hugging Face."
        )
    if weights is not None:
        raise UserError("--weights is for a torchvision model; a run has its own")
    run = load_run(name)
    return run.model, run.preprocess, f"load_run({name!r}).model"


def _torchvision_model(name: str, path: Path | None) -> tuple[nn.Module, Prepare, str]:
    from torchvision.models import get_model, get_model_weights

    known = get_model_weights(name)
    if path is None and not hasattr(known, "IMAGENET1K_V1"):
        raise UserError(f"torchvision has no IMAGENET1K_V1 weights for {name}; pass --weights FILE")
    state = (
        imagenet_weights(name, "--weights FILE") if path is None else read_state(path.expanduser())
    )
    options: dict[str, int] = {}
    if name in ("googlenet", "inception_v3"):  # as torchvision builds them for its own weights
        options = {"transform_input": True, "init_weights": False}
    with torch.device("meta"):
        last = [key for key in get_model(name, **options).state_dict() if key.endswith("weight")][
            -1
        ]
    if last in state and len(state[last]) != 1000:
        options["num_classes"] = len(state[last])
    model = get_model(name, **options).eval()
    _fill(model, state, f"{path} does not fit {name}")
    transform = getattr(known, "IMAGENET1K_V1", known.DEFAULT).transforms()
    arguments = "".join(f", {key}={value}" for key, value in options.items())
    source = f"torchvision.models.get_model({name!r}{arguments})"
    return model, partial(_prepared, transform), source


def _timm_model(name: str, path: Path | None) -> tuple[nn.Module, Prepare, str]:
    model, transform, source = hub.timm_model(name, pretrained=path is None)
    if path is not None:
        state, last = read_state(path.expanduser()), list(model.state_dict())[-1]
        if last in state and len(state[last]) != model.num_classes:
            model, transform, source = hub.timm_model(name, False, num_classes=len(state[last]))
        _fill(model, state, f"{path} does not fit {name}")
    return model, partial(_prepared, transform), source


def _fill(model: nn.Module, state: State, complaint: str) -> None:
    if reason := misfit(state, model.state_dict(), ""):
        raise UserError(f"{complaint}: {reason}")
    model.load_state_dict(state, strict=False)


def _prepared(transform: Callable[[Image.Image], Tensor], entry: Entry) -> Tensor:
    with opened(entry.raw(), entry) as image:
        return transform(Image.fromarray(as_array(image, entry, None, grey=False)))[None]


def _readable(entries: list[Entry], prepare: Prepare) -> Iterator[Tensor]:
    for entry in entries:
        try:
            yield prepare(entry)
        except UserError as error:
            warn(f"{error}; going on without it")
