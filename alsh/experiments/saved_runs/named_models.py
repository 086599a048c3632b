"""The classifier that a name stands for: a run, or one of torchvision, timm or Hugging Face."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor, nn

from alsh.experiments import hub
from alsh.experiments.data.decoding import as_array, opened
from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError, did_you_mean
from alsh.experiments.saved_runs.classifier import load_run
from alsh.experiments.saved_runs.listing import DEFAULT_RUNS, run_folders
from alsh.experiments.weights import misfit, read_state, torchvision_model

Prepare = Callable[[Entry], Tensor]  # gives a batch of one


@dataclass(frozen=True)
class NamedModel:
    """A classifier, with what goes before and after it."""

    model: nn.Module
    prepare: Prepare
    source: str  # Python that gives its architecture
    classes: list[str] | None
    preprocessing: Any  # as `alsh.save` takes it; None if a file cannot hold it


def named_model(name: str, weights: Path | None) -> NamedModel:
    import torchvision

    names = torchvision.models.list_models(torchvision.models)
    path = Path(name).expanduser()
    is_run = path.exists() or any(name in folder.name for folder in run_folders(DEFAULT_RUNS))
    if name in names and not path.exists():
        model, transform, source, classes = torchvision_model(
            name, weights and weights.expanduser()
        )
        return NamedModel(model, partial(_prepared, transform), source, classes, transform)
    if not is_run and hub.is_timm_name(name):
        return _from_timm(name, weights)
    if (path / "config.json").is_file() or (
        not is_run and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)
    ):
        if weights is not None:
            raise UserError("--weights is for torchvision and timm; this model has its own")
        return _from_transformers(str(path))
    if not is_run:
        raise UserError(
            f"{name} is neither a run nor one of torchvision's classifiers.{did_you_mean(name, names)} "
            "`alsh runs` lists the runs. Write timm/NAME for timm, and OWNER/NAME for Hugging Face."
        )
    if weights is not None:
        raise UserError("--weights is for a torchvision model; a run has its own")
    run = load_run(name)
    source = f"load_run({name!r}).model"
    return NamedModel(run.model, run.preprocess, source, run.classes, run.frame_preprocessing)


def _from_timm(name: str, path: Path | None) -> NamedModel:
    model: Any
    model, transform, source = hub.timm_model(name, pretrained=path is None)
    if path is not None:
        state, head = read_state(path.expanduser()), f"{model.pretrained_cfg['classifier']}.weight"
        last = head if head in state else list(model.state_dict())[-1]
        if last in state and len(state[last]) != model.num_classes:
            model, transform, source = hub.timm_model(name, False, num_classes=len(state[last]))
        if reason := misfit(state, model.state_dict(), ""):
            raise UserError(f"{path} does not fit {name}: {reason}")
        model.load_state_dict(state, strict=False)
    if not model.num_classes:
        raise UserError(f"{name} has no classifier. {hub.FOR_A_BACKBONE}")
    classes = hub.timm_classes(model)
    return NamedModel(model, partial(_prepared, transform), source, classes, transform)


def _from_transformers(name: str) -> NamedModel:
    model: Any
    model, transform, source = hub.transformers_model(name)
    assert isinstance(transform, hub.Processed)
    labels = model.config.id2label
    classes = [str(labels.get(i, i)) for i in range(model.config.num_labels)]
    return NamedModel(model, partial(_prepared, transform), source, classes, transform.processor)


def _prepared(transform: Callable[[Image.Image], Tensor], entry: Entry) -> Tensor:
    with opened(entry.raw(), entry) as image:
        return transform(Image.fromarray(as_array(image, entry, None, grey=False)))[None]
