"""The models and inputs that the timing studies share, at 224 pixels unless the user says."""

import gc
from collections.abc import Iterable, Mapping
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor, nn

import alsh
from alsh.experiments.config.composing import key_of
from alsh.experiments.data.batches import Task
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.models import ModelSpec, build_model, load_pretrained
from alsh.experiments.reports.output import named
from alsh.experiments.reports.tables import listed
from alsh.experiments.settings import plain
from alsh.experiments.training.pipeline import task_for
from alsh.experiments.training.schedule import Settings
from alsh.graph.folding import fold_batchnorm
from alsh.nn.selectors import Selector

_LARGE = 2**22  # elements; more than a convolution has, so each copy keeps its own of those


class Batches(TypedDict, total=False):
    batches: int
    batch_size: int


class Timed(TypedDict):
    """What was timed. Older records lack the keys that could not be changed then."""

    weights: str
    models: NotRequired[dict[str, str]]  # each in words
    selector: NotRequired[Settings]


def full_size_task(setup: StudySetup, dataset: str | None = None, spec: Any = None) -> Task:
    """The data as `spec` takes them, or else at 224 pixels."""
    data = plain(setup.only("data").compose(**{"data": dataset} if dataset else {}).data)
    spec = spec or ModelSpec("alexnet", 224)
    return task_for(setup.images(data["name"], spec.size), data, spec)


def full_size_model(
    setup: StudySetup, name: str, classes: int, width: float = 1.0, weights: str | None = None
) -> nn.Module:
    """Channels-last, with these weights, or else the profile's, or else random ones."""
    if name == "resnet18":
        spec = ModelSpec(name, 224, own={"_target_": "torchvision.models.resnet18"})
    else:
        weights = weights or setup.only("model.weights").compose(model=name).model.weights
        spec = ModelSpec(name, 224, width, weights=weights)
    return timed_model(spec, classes, setup.cfg.seed)


def weights_note(setup: StudySetup) -> str:
    weights = setup.only("model.weights").compose(model="alexnet").model.weights
    return "random" if weights is None else "pretrained"


def batches_for(settings: Mapping[str, Any], model: str) -> tuple[int, int]:
    """How many are timed, and their size. A cheap model may have more of its own."""
    own = {**settings, **settings.get("by_model", {}).get(model, {})}
    return own["batches"], own["batch_size"]


def batches_note(settings: Mapping[str, Any], models: Iterable[str]) -> str:
    texts = {
        model: "{} batches of {} images".format(*batches_for(settings, model)) for model in models
    }
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return listed(f"{text} for {named(model)}" for model, text in texts.items())


def study_settings(setup: StudySetup, study: str) -> Any:
    """A count that the user gives for the whole study holds for every model."""
    settings, start = setup.settings(study), f"studies.{study.replace('-', '_')}."
    given = {key_of(override).removeprefix(start) for override in setup.overrides}
    for model, own in settings["by_model"].items():
        for key in [key for key in own if key in given and f"by_model.{model}.{key}" not in given]:
            del own[key]
    return settings


def timed_spec(setup: StudySetup, study: str, name: str) -> ModelSpec:
    """The thesis's form of a model, at the study's width, with the user's settings on top."""
    width = setup.settings(study)["width"]
    defaults = ["model.size=224"] * (name != "mnistnet")
    defaults += [f"model.width={width}", "model.batchnorm=false"]
    is_given = f"studies.{study.replace('-', '_')}.width" in map(key_of, setup.overrides)
    fixed = {"model__width": width} if is_given else {}
    cfg = setup.only("model", "activation").compose(defaults, model=name, **fixed)
    return ModelSpec.of(plain(cfg.model))


def timed_model(spec: ModelSpec, classes: int, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    model = build_model(spec, classes)
    if spec.weights is None and not spec.own:
        for layer in model.modules():  # the default scale lets the biases drown the image
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    load_pretrained(model, spec)
    model = fold_batchnorm(model) if spec.own or spec.batchnorm else model
    return model.eval().requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def timed_selector(setup: StudySetup) -> Settings:
    """The rule as printed, unless the user named another."""
    return plain(setup.only("selector").compose(["selector=thesis"]).selector)


class _Uncopied(nn.Parameter):
    """A weight that nothing changes, so that its copies can share its memory."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Uncopied":
        return _Uncopied(self.data, requires_grad=False)


class Variants:
    """Converted and optimized copies of a dense model, which hold each large weight only once.

    VGG-11's linear layers take half a gigabyte, and a study times many copies in turn.
    """

    def __init__(self, dense: nn.Module, images: Tensor) -> None:
        self.dense, self.images = dense, images
        self._rearranged: list[Tensor] = []  # what `optimize` has made of the large weights
        for layer in dense.modules():
            if isinstance(layer, nn.Linear):
                layer.weight = _Uncopied(layer.weight.data, requires_grad=False)

    def converted(self, selector: Selector, **settings: Any) -> nn.Module:
        is_fitted = selector.needs_calibration and settings.get("layers") != []
        calibration = [self.images] if is_fitted else None
        return alsh.convert(self.dense, selector, calibration=calibration, **settings)

    def optimized(self, model: nn.Module) -> nn.Module:
        fast = alsh.optimize(model, self.images[:1], "torch")
        for buffer in (buffer for buffer in fast.buffers() if buffer.numel() >= _LARGE):
            if same := [other for other in self._rearranged if torch.equal(other, buffer)]:
                buffer.data = same[0]
            else:
                self._rearranged.append(buffer.data)
        gc.collect()  # graphs have cycles, which would keep the copies that were made on the way
        return fast


def conditions(specs: list[ModelSpec], selector: Settings) -> Timed:
    kinds = dict.fromkeys("random" if spec.weights is None else "pretrained" for spec in specs)
    models = {spec.name: _in_words(spec) for spec in specs}
    return {"weights": " or ".join(kinds), "models": models, "selector": selector}


def _in_words(spec: ModelSpec) -> str:
    activation = f", with {spec.activation_name}" * (spec.activation != "relu")
    return f"{spec.size} pixels" + f" and width {spec.width}{activation}" * (not spec.own)


def models_note(timed: Timed, width: float) -> str:
    """As in "at 224 pixels and width 1.0, with random weights"."""
    sizes = dict.fromkeys(timed.get("models", {"": f"224 pixels and width {width}"}).values())
    return f"at {' or '.join(sizes)}, with {timed['weights']} weights"
