"""Frames are prepared as Pillow, torchvision, timm and transformers prepare them."""

import random

import numpy as np
import pytest
import torchvision
from PIL import Image, ImageOps
from torchvision import transforms

from alsh._base import extension
from alsh.acceleration.transforms import preprocessing_of
from alsh.runtime import Preprocessing

pytestmark = pytest.mark.skipif(not extension.native, reason="needs the native kernels")


def frame(height, width, channels=(3,), low=64):
    return np.random.default_rng(height).integers(
        low, 256 - low, (height, width, *channels), np.uint8
    )


def as_bytes(prepared):
    return np.rint(prepared * 255).transpose(1, 2, 0).squeeze()


@pytest.mark.parametrize("interpolation", ["bilinear", "bicubic"])
def test_resizing_gives_pillows_bytes(interpolation):
    rng = random.Random(0)
    for trial in range(40):
        height, width, *size = (rng.randint(2, 90) for _ in range(4))
        given = frame(height, width, (3,) * (trial % 2), low=0)
        own = Preprocessing(size, None, [0] * (3 if trial % 2 else 1), 1, interpolation)
        way = Image.Resampling[interpolation.upper()]
        # Across and then down. Given both at once, Pillow may choose the other order.
        theirs = Image.fromarray(given).resize((size[1], height), way).resize(size[::-1], way)
        np.testing.assert_array_equal(as_bytes(own(given)), theirs)


def test_exact_centring_is_pillows_fit():
    for given in (frame(50, 77), frame(91, 40)):
        theirs = ImageOps.fit(Image.fromarray(given), (32, 32))
        own = Preprocessing(32, 32, interpolation="bicubic", centring="exact")
        np.testing.assert_allclose(as_bytes(own(given)), theirs, atol=1)


def test_torchvisions_transforms_are_read():
    steps = [transforms.Resize((40, 50)), transforms.CenterCrop(33), transforms.ToTensor()]
    composed = transforms.Compose([*steps, transforms.Normalize([0.1, 0.2, 0.3], [1, 2, 3])])
    for theirs in (torchvision.models.EfficientNet_B0_Weights.DEFAULT.transforms(), composed):
        own = preprocessing_of(theirs)
        for given in (frame(300, 407), frame(123, 100), frame(480, 640)[::-1, :, ::-1]):
            np.testing.assert_allclose(own(given), theirs(Image.fromarray(given)), atol=0.02)


@pytest.mark.slow
def test_those_of_timm_and_transformers_are_read():
    timm, transformers = pytest.importorskip("timm"), pytest.importorskip("transformers")
    given = frame(300, 407)
    theirs = timm.data.create_transform(224, interpolation="bicubic", crop_pct=0.95)
    np.testing.assert_allclose(
        preprocessing_of(theirs)(given), theirs(Image.fromarray(given)), atol=0.02
    )
    for theirs in (
        transformers.ConvNextImageProcessor(size={"shortest_edge": 224}, crop_pct=0.875),
        transformers.ViTImageProcessor(),
        transformers.MobileNetV2ImageProcessor(),
    ):
        expected = theirs(images=given, return_tensors="pt")["pixel_values"][0].numpy()
        assert np.abs(preprocessing_of(theirs)(given) - expected).mean() < 1e-3


def test_what_a_file_cannot_hold_is_refused():
    late = [transforms.CenterCrop(20), transforms.Resize(30), transforms.ToTensor()]
    for given, cause in (
        (transforms.Compose([transforms.RandomHorizontalFlip()]), "a step RandomHorizontalFlip"),
        (transforms.Compose(late), "other values than its settings say"),
        (lambda image: image, "cannot hold this function"),
        ({"resize": 20, "crop": 30}, "larger than the resized frame"),
        ({"resize": 2.5}, "resize must be one or two integers"),
        ({"std": [1, 0, 1]}, "std must be above 0"),
        ({"mean": [0, 0], "std": [1, 1, 1]}, "mean must be a number, or 3"),
        ({"interpolation": "nearest"}, "interpolation must be one of"),
    ):
        with pytest.raises(ValueError, match=cause):
            preprocessing_of(given)
    for given, cause in (
        (frame(9, 9, (4,)), r"uint8 of shape \(H, W, 3\)"),
        (frame(9, 9) / 255, "not float64"),
        ("photo.jpg", "not str"),
        (frame(5, 9), "5x9 is smaller than the crop"),
    ):
        with pytest.raises(ValueError, match=cause):
            Preprocessing(crop=8)(given)
