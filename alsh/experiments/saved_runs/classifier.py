"""A finished run as a model with its class names and preprocessing."""

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from alsh import runtime
from alsh.experiments.data.batches import Preprocessing
from alsh.experiments.data.class_names import BY_KIND
from alsh.experiments.data.decoding import as_array, opened
from alsh.experiments.data.folders import stored_shape, stored_side
from alsh.experiments.data.images import Shape
from alsh.experiments.data.sources import Entry, file_entry
from alsh.experiments.errors import UserError
from alsh.experiments.models import ModelSpec
from alsh.experiments.own_code import trusting
from alsh.experiments.saved_runs.listing import model_path
from alsh.experiments.saved_runs.model_file import is_model_file
from alsh.experiments.training.distributed import pick_device
from alsh.experiments.training.saved import TrainedOn, load_saved

Picture = str | PathLike[str] | Image.Image | Entry

_GREY_DIGIT, _CIFAR = (28, 28, 1), (32, 32, 3)
_SHAPES = {"digits": _GREY_DIGIT, "mnist": _GREY_DIGIT, "cifar10": _CIFAR, "cifar100": _CIFAR}


@dataclass(frozen=True)
class Classifier:
    """A trained model that can name the class of an image file."""

    model: nn.Module
    config: dict[str, Any]
    trained_on: TrainedOn | None  # None for a run on class folders that was stored without names
    device: torch.device

    @property
    def classes(self) -> list[str]:
        """In the order of the model's outputs. With no stored names, the outputs' numbers."""
        if self.trained_on is None:
            return [str(i) for i in range(self.config["data"]["classes"])]
        return self.trained_on.class_names

    @property
    def image_shape(self) -> Shape | None:
        return self.trained_on.image_shape if self.trained_on else None

    @property
    def preprocessing(self) -> Preprocessing:
        spec, data = ModelSpec.of(self.config["model"]), self.config["data"]
        return spec.preprocessing(data["flip"], data["shift"])

    @property
    def frame_preprocessing(self) -> runtime.Preprocessing | None:
        """The same for `alsh.save`. None unless an image is resized once and then only cropped."""
        own = self.preprocessing
        side, _, channels = self.image_shape or (stored_side(own.size), 0, 3)
        if side != (256 if own.size == 224 else own.size) or channels != own.channels:
            return None
        black, white = (
            own(np.full((1, side, side, channels), v, np.uint8), False) for v in (0, 255)
        )
        std = 1 / (white - black)[0, :, 0, 0].numpy()
        mean = -black[0, :, 0, 0].numpy() * std
        return runtime.Preprocessing(side, own.size, mean, std, "bicubic", "exact")

    def preprocess(self, images: Picture | Iterable[Picture]) -> Tensor:
        """Files or PIL images as one batch for `model`, prepared as the run's test images were."""
        inputs = [self._input(image) for image in _each(images)]
        if not inputs:
            raise ValueError("there are no images")
        return torch.cat(inputs).to(self.device, memory_format=torch.channels_last)

    @torch.no_grad()
    def predict(self, images: Picture | Iterable[Picture]) -> Tensor:
        """Probabilities, (images, classes).

        Each image runs alone: some selectors choose filters for a whole batch, and an answer
        should not depend on which other files were named.
        """
        rows = [self.model(self.preprocess(image)).softmax(1).cpu() for image in _each(images)]
        return torch.cat(rows) if rows else torch.empty(0, len(self.classes))

    def _input(self, image: Picture) -> Tensor:
        if isinstance(image, Image.Image):
            return self._prepared(image, "the image")
        entry = image if isinstance(image, Entry) else file_entry(Path(image).expanduser())
        with opened(entry.raw(), entry) as stored:
            return self._prepared(stored, entry)

    def _prepared(self, image: Image.Image, source: object) -> Tensor:
        preprocessing = self.preprocessing
        side, _, channels = self.image_shape or stored_shape(
            {(*image.size, image.mode)}, stored_side(preprocessing.size)
        )
        pixels = as_array(image, source, side, grey=channels == 1)
        return preprocessing(pixels[None].copy(), augment=False)


def load_run(
    run: str | PathLike[str], device: str = "cpu", *, trust_code: bool = False
) -> Classifier:
    """`run` is a run's folder, its model.pt, or a part of its name under ./runs.

    A run that names code of your own is refused without `trust_code`, since it imports that.
    """
    if is_model_file(Path(run).expanduser()):
        raise UserError(f"{run} is a file from alsh.save, not a run; `alsh predict` takes it")
    where = pick_device(device)
    with trusting(trust_code):
        model, config, trained_on = load_saved(model_path(Path(run).expanduser()))
    kind = config["data"]["name"]
    if trained_on is None and kind in BY_KIND:
        trained_on = TrainedOn(BY_KIND[kind], _SHAPES[kind], None)
    return Classifier(model.to(where).eval(), config, trained_on, where)


def _each(images: Picture | Iterable[Picture]) -> Iterable[Picture]:
    return [images] if isinstance(images, (str, PathLike, Image.Image, Entry)) else images
