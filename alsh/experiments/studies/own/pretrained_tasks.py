"""A pretrained classifier with its labelled images, split into calibration and test."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from tqdm import tqdm

import alsh
from alsh._base.training import minimise
from alsh.experiments.benchmark.real_networks import Photos, available_weights, load_network
from alsh.experiments.data.batches import Examples, Preprocessing, make_task
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.settings import plain
from alsh.experiments.storage import fingerprint, read_tensors, write_tensors

_BATCH = 16
_HEAD_EPOCHS, _HEAD_RATE, _HEAD_DROPOUT = 20, 3e-4, 0.5

Take = Callable[[int, int], tuple[Tensor, Tensor]]  # from a first place and a count


@dataclass(frozen=True)
class Pretrained:
    model: nn.Module  # channels-last, with BatchNorm folded
    description: str
    identity: str  # of the weights and the images
    calibration: Take
    test: Take

    def test_batches(self, count: int) -> Iterator[tuple[Tensor, Tensor]]:
        return (self.test(first, min(_BATCH, count - first)) for first in range(0, count, _BATCH))


def load_pretrained(
    setup: StudySetup, name: str, calibration_images: int, test_images: int, head_images: int
) -> Pretrained:
    """Weights that have no classifier get a linear one for the profile's data set."""
    shared = plain(setup.cfg.studies.imagenet)
    source = available_weights(name, shared.get(name, {}))
    photos = Photos.under(shared["root"])
    network = load_network(name, source, photos.take(0, 4))
    if network.head is None:
        return _with_new_head(
            setup, network.timed, network.description, network.identity, head_images, test_images
        )
    if (labels := photos.labels) is None or len(labels) < calibration_images + test_images:
        raise UserError(
            f"{name} needs {calibration_images + test_images} photos in ImageNet's 1,000 class "
            "folders; set studies.imagenet.root"
        )

    def take(first: int, count: int) -> tuple[Tensor, Tensor]:
        return photos.take(first, count), torch.tensor(labels[first : first + count])

    return Pretrained(
        nn.Sequential(network.timed, *network.head).eval() if network.head else network.timed,
        f"{network.description}; scored on ImageNet",
        fingerprint([network.identity, shared["root"], len(labels)]),
        take,
        lambda first, count: take(len(labels) - test_images + first, count),
    )


def _with_new_head(
    setup: StudySetup, body: nn.Module, description: str, weights: str, images: int, tests: int
) -> Pretrained:
    data = setup.cfg.data
    task = make_task(setup.images(data.name, 224), Preprocessing(224, 3, False, 0), 0, None)
    if len(task.test) < tests or len(task.train) <= images:
        raise UserError(
            f"{data.name} has too few images for {images} to train on and {tests} tests"
        )
    identity = fingerprint([weights, task.digest, images])
    path = Path(setup.cfg.paths.runs) / "studies" / f"head-{identity}.pt"
    if not path.exists():
        write_tensors(path, _trained_head(body, task.train.head(images), task.classes))
    state = read_tensors(path)
    head = nn.Linear(state["weight"].shape[1], task.classes).requires_grad_(False)
    head.load_state_dict({key: state[key] for key in ("weight", "bias")})

    def taking(examples: Examples, start: int) -> Take:
        return lambda first, count: examples.take(
            (start + first + np.arange(count)) % len(examples)
        )

    return Pretrained(
        nn.Sequential(body, nn.Flatten(), head).eval(),
        f"{description}; with a linear head that was trained on {images:,} images of {data.name}",
        identity,
        taking(task.train, images),
        taking(task.test, 0),
    )


def _trained_head(body: nn.Module, examples: Examples, classes: int) -> dict[str, Tensor]:
    fast = alsh.optimize(body, next(examples.batches(1))[0])
    batches = tqdm(examples.batches(_BATCH), "features", -(-len(examples) // _BATCH), disable=None)
    pairs = [(fast(x).flatten(1), y) for x, y in batches]
    features, labels = (torch.cat(part) for part in zip(*pairs, strict=True))
    torch.manual_seed(0)
    head = nn.Linear(features.shape[1], classes)

    def loss(rows: Tensor) -> Tensor:
        return F.cross_entropy(head(F.dropout(features[rows], _HEAD_DROPOUT)), labels[rows])

    steps = _HEAD_EPOCHS * -(-len(labels) // 128)
    minimise(head.parameters(), loss, len(labels), steps=steps, lr=_HEAD_RATE)
    return dict(head.state_dict())
