"""Image classifiers from timm and the Hugging Face Hub, by name. No code from the hub is run."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from PIL import Image
from torch import Tensor, nn

from alsh._base.checks import some_of
from alsh.experiments.errors import UserError
from alsh.graph.checking import first_line

# The model, its own preprocessing of one image, and Python that gives its architecture.
HubModel = tuple[nn.Module, Callable[[Image.Image], Tensor], str]
FOR_A_BACKBONE = (
    "For a backbone, call alsh.accelerate(model, batches, metric='cosine') from Python."
)


@dataclass(frozen=True)
class Processed:
    """An image processor of transformers, as a function of one image."""

    processor: Any

    def __call__(self, image: Image.Image) -> Tensor:
        return self.processor(images=image, return_tensors="pt")["pixel_values"][0]


def is_timm_name(name: str) -> bool:
    """Such as timm/resnet18.a1_in1k, or resnet18.a1_in1k if timm is installed."""
    if name.startswith("timm/") or not find_spec("timm"):
        return name.startswith("timm/")
    import timm

    return "/" not in name and timm.is_model(name)


def timm_model(name: str, pretrained: bool = True, **options: Any) -> HubModel:
    """One of timm's own architectures, with the weights that its name selects."""
    timm, name = _package("timm", name), name.removeprefix("timm/")
    if ":" in name or not timm.is_model(name):
        raise UserError(f"timm has no model named {name}")
    try:
        model = timm.create_model(name, pretrained=pretrained, **options).eval()
    except Exception as error:  # each layer of the download has errors of its own
        raise UserError(f"cannot load timm's {name}: {first_line(error)}") from error
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    arguments = "".join(f", {key}={value}" for key, value in options.items())
    return model, transform, f"timm.create_model({name!r}{arguments})"


def timm_classes(model: Any) -> list[str] | None:
    """The names that its checkpoint gives, or ImageNet's if it has as many classes as a set of those."""
    from timm.data import ImageNetInfo, infer_imagenet_subset

    if len(names := model.pretrained_cfg.get("label_names") or []) == model.num_classes:
        return list(map(str, names))
    subset = infer_imagenet_subset(model)
    return None if subset is None else list(ImageNetInfo(subset).label_descriptions())


def transformers_model(name: str) -> HubModel:
    """From the hub or a folder, if transformers itself has the architecture."""
    library, safe = _package("transformers", name), {"trust_remote_code": False}
    try:
        auto = library.AutoModelForImageClassification
        model, loaded = auto.from_pretrained(
            name, weights_only=True, output_loading_info=True, **safe
        )
        processor = library.AutoImageProcessor.from_pretrained(name, **safe)
    except Exception as error:  # each layer of the download has errors of its own
        raise UserError(
            f"{name} is neither a run nor an image classifier that transformers can load without "
            f"running its code: {first_line(error)}"
        ) from error
    if missing := sorted(loaded["missing_keys"]):
        raise UserError(
            f"{name} has no weights for {some_of(missing)}, which would be drawn at random. "
            + FOR_A_BACKBONE
        )
    source = f"transformers.AutoModelForImageClassification.from_pretrained({name!r})"
    return model.eval(), Processed(processor), source


def _package(package: str, name: str) -> Any:
    if not find_spec(package):
        raise UserError(f"loading {name} needs the package {package}; install it with pip")
    return __import__(package)
