from pathlib import Path

import numpy as np
import torch

from alsh._base import extension

ROOT = Path(__file__).parent.parent
BACKENDS = ["torch", "native"] if extension.native else ["torch"]


def make_images(count, classes=10, shape=(32, 32, 3), seed=0):
    """Noise around a brightness that gives the class away."""
    rng = np.random.default_rng(seed)
    labels = np.arange(count) % classes
    noise = rng.integers(0, 56, (count, *shape))
    return (noise + (labels * 200 // classes)[:, None, None, None]).astype(np.uint8), labels


def cifar_batches(train, test, classes):
    """By file stem: rows of 3072 bytes, and their labels."""
    parts = {"train": train, "test": test}
    if classes == 10:
        fifths = zip(np.split(train[0], 5), np.split(train[1], 5), strict=True)
        parts = {f"data_batch_{i}": part for i, part in enumerate(fifths, 1)} | {"test_batch": test}
    return {k: (x.transpose(0, 3, 1, 2).reshape(len(x), -1), y) for k, (x, y) in parts.items()}


def write_cifar_binary(folder, train, test, classes=10):
    folder.mkdir(parents=True, exist_ok=True)
    for stem, (rows, labels) in cifar_batches(train, test, classes).items():
        lead = [labels] if classes == 10 else [labels // 5, labels]
        np.column_stack([*lead, rows]).astype(np.uint8).tofile(folder / f"{stem}.bin")


def assert_near(actual, expected, tolerance=1e-3):
    """To a share of the expected values' scale."""
    scale = float(expected.detach().abs().max()) if expected.numel() else 0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale + 1e-12)


def same_state(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)
