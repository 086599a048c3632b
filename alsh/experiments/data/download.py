"""Fetching a missing data set from its publisher."""

import hashlib
import http.client
import os
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from alsh.experiments.data.sources import LARGEST_FILE
from alsh.experiments.errors import UserError
from alsh.experiments.storage import atomic_file

TIMEOUT = 30.0  # seconds of silence
_USUAL_ROOTS = (".", "datasets", "../data", "~/data", "~/datasets")


@dataclass(frozen=True)
class Remote:
    """A file that a data set's publisher offers."""

    url: str
    md5: str
    path: str  # below the data folder


def remotes(kind: str) -> list[Remote]:
    """Addresses and checksums are torchvision's, which keeps them current."""
    from torchvision.datasets import CIFAR10, CIFAR100, MNIST

    if kind == "mnist":
        return [
            Remote(MNIST.mirrors[0] + name, md5, f"MNIST/raw/{name}")
            for name, md5 in MNIST.resources
        ]
    source = {"cifar10": CIFAR10, "cifar100": CIFAR100}[kind]
    return [Remote(source.url, source.tgz_md5, source.filename)]


def torchvision_copy(kind: str) -> Path | None:
    """A whole copy in torchvision's layout. It has no default root, so the usual ones are tried."""
    from torchvision.datasets import CIFAR10, CIFAR100, MNIST

    if kind == "mnist":
        layouts = {
            "MNIST/raw": [name.removesuffix(".gz") for name, _ in MNIST.resources],
            "MNIST/processed": [MNIST.training_file, MNIST.test_file],
        }
    else:
        source = {"cifar10": CIFAR10, "cifar100": CIFAR100}[kind]
        layouts = {source.base_folder: [name for name, _ in source.train_list + source.test_list]}
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    torch_home = Path(os.environ.get("TORCH_HOME") or cache / "torch")
    for root in (*map(Path, _USUAL_ROOTS), torch_home, torch_home / "datasets"):
        for layout, names in layouts.items():
            folder = root.expanduser() / layout
            if all(os.access(folder / name, os.R_OK) for name in names):
                return folder
    return None


def download_all(files: list[Remote], folder: Path) -> None:
    """Files wait under hidden names until all are here, so a broken-off set is not found as one."""
    missing = {folder / file.path: file for file in files if not (folder / file.path).exists()}
    for target, remote in missing.items():
        if not _waiting(target).exists():
            by_hand = f"Fetch it another way and put it at {target}, or point DATA at your copy."
            _download(remote, _waiting(target), by_hand)
    for target in missing:
        _waiting(target).replace(target)


def _waiting(target: Path) -> Path:
    return target.with_name(f".{target.name}.whole")


def _download(remote: Remote, target: Path, by_hand: str) -> None:
    digest = hashlib.md5(usedforsecurity=False)
    with atomic_file(target) as file:
        for chunk in _chunks(remote.url, by_hand):
            digest.update(chunk)
            file.write(chunk)
        if digest.hexdigest() != remote.md5:
            raise UserError(f"{remote.url} arrived with the wrong checksum. {by_hand}")


def _chunks(url: str, by_hand: str) -> Iterator[bytes]:
    try:
        with urllib.request.urlopen(url, timeout=TIMEOUT) as response:
            size, received = response.length, 0
            with tqdm(desc=url.rpartition("/")[2], total=size, unit="B", unit_scale=True) as bar:
                while chunk := response.read(2**16):
                    received += len(chunk)
                    if received > LARGEST_FILE:
                        raise UserError(f"{url} is larger than {LARGEST_FILE} bytes. {by_hand}")
                    bar.update(len(chunk))
                    yield chunk
    except (OSError, http.client.HTTPException) as error:
        raise UserError(
            f"cannot download {url} ({getattr(error, 'reason', error)}). {by_hand}"
        ) from error
