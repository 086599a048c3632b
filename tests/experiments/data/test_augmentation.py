import pytest
import torch
from helpers import make_images
from scipy.stats import ks_2samp
from torchvision.transforms import RandomResizedCrop
from torchvision.transforms.v2.functional import resized_crop

from alsh.experiments.data.augmentation import random_boxes, resized_crops
from alsh.experiments.data.batches import Preprocessing


@pytest.mark.parametrize("shape", [(32, 32), (40, 90), (200, 5)])
def test_boxes_are_distributed_as_torchvisions(shape):
    crop, image = RandomResizedCrop(224), torch.empty(3, *shape)
    theirs = torch.tensor([crop.get_params(image, crop.scale, crop.ratio) for _ in range(1500)])
    ours = random_boxes(1500, *shape)
    assert min(ks_2samp(a, b).pvalue for a, b in zip(ours.T, theirs.T, strict=True)) > 0.001
    assert (ours[:, :2] >= 0).all() and (ours[:, :2] + ours[:, 2:] <= torch.tensor(shape)).all()


@pytest.mark.parametrize(("shape", "size"), [((32, 32), 224), ((70, 90), 24)])
def test_crops_are_torchvisions(shape, size):
    x, boxes = 255 * torch.rand(6, 3, *shape), random_boxes(6, *shape)
    theirs = [
        resized_crop(image, *box, [size, size], antialias=True)
        for image, box in zip(x, boxes.long().tolist(), strict=True)
    ]
    torch.testing.assert_close(
        resized_crops(x, boxes, size), torch.stack(theirs), atol=0.01, rtol=0
    )


@pytest.mark.parametrize("size", [32, 128, 224])
def test_a_batch_is_augmented_on_the_device_with_the_cpus_random_numbers(size):
    images, prepare = make_images(3)[0], Preprocessing(size, 3, flip=True, shift=2)
    states = []
    for device in ("cpu", "meta"):
        torch.manual_seed(1)
        x = prepare(images, True, torch.device(device))
        assert (x.device.type, x.shape) == (device, (3, 3, size, size))
        states.append(torch.get_rng_state())
    assert torch.equal(*states)
