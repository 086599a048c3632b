"""Image classifiers from timm and the Hugging Face Hub, by name. No code from the hub is run."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from PIL import Image
from torch import Tensor, nn

from alsh.experiments.errors import UserError
from alsh.graph.checking import first_line

# The model, its own preprocessing of one image, and Python that gives its architecture.
HubModel = tuple[nn.Module, Callable[[Image.Image], Tensor], str]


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


def transformers_model(name: str) -> HubModel:
    """From the hub or a folder, if transformers itself has the architecture."""
    library, safe = _package("transformers", name), {"trust_remote_code": False}
    try:
        auto = library.AutoModelForImageClassification
        model = auto.from_pretrained(name, weights_only=True, **safe).eval()
        processor = library.AutoImageProcessor.from_pretrained(name, **safe)
    except Exception as error:  # each layer of the download has errors of its own
        raise UserError(
            f"{name} is neither a run nor an image classifier that transformers can load without "
            f"running its code: {first_line(error)}"
        ) from error

    def transform(image: Image.Image) -> Tensor:
        return processor(images=image, return_tensors="pt")["pixel_values"][0]

    return (
        model,
        transform,
        f"transformers.AutoModelForImageClassification.from_pretrained({name!r})",
    )


def _package(package: str, name: str) -> Any:
    if not find_spec(package):
        raise UserError(f"loading {name} needs the package {package}; install it with pip")
    return __import__(package)
