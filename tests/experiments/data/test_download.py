import hashlib
import pickle
import shutil
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch
from helpers import cifar_batches, make_images, write_cifar_binary

from alsh.experiments.data import download
from alsh.experiments.data.load import load_images
from alsh.experiments.errors import UserError


@pytest.fixture(autouse=True)
def empty_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Makes a loopback server the publisher of CIFAR-10; the URL's path picks its behaviour."""
    write_cifar_binary(tmp_path / "source", make_images(50), make_images(10))
    with open(shutil.make_archive(tmp_path / "set", "gztar", tmp_path / "source"), "rb") as file:  # noqa: PTH123
        content = file.read()
    finished = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(404 if self.path == "/absent" else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            if self.path == "/silent":
                finished.wait(5)
            else:
                self.wfile.write(
                    {"/whole": content, "/changed": content[::-1]}.get(self.path, content[:99])
                )

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)

    def publish(behaviour):
        url = f"http://127.0.0.1:{server.server_port}/{behaviour}"
        remote = download.Remote(url, hashlib.md5(content).hexdigest(), "cifar-10.tar.gz")
        monkeypatch.setattr(download, "remotes", lambda kind: [remote])
        monkeypatch.setattr(download, "TIMEOUT", 0.2 if behaviour == "silent" else 30)

    yield publish
    finished.set()
    server.shutdown()


def test_missing_data_is_fetched_once(serve):
    serve("whole")
    assert len(load_images("cifar10", None, 32, True).train) == 50
    serve("absent")
    assert len(load_images("cifar10", None, 32, True).train) == 50


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        ("absent", "Not Found"),
        ("changed", "checksum"),
        ("short", "checksum"),
        ("silent", "timed out"),
    ],
)
def test_a_failure_leaves_no_file_and_says_where_to_put_one(serve, tmp_path, behaviour, cause):
    serve(behaviour)
    with pytest.raises(UserError, match=f"{cause}.*put it at data/cifar-10.tar.gz"):
        load_images("cifar10", None, 32, True)
    assert not list((tmp_path / "data").glob("*cifar*"))


def torchvision_cifar(root):
    train, test = make_images(50), make_images(10)
    (root / "cifar-10-batches-py").mkdir(parents=True)
    for stem, (rows, labels) in cifar_batches(train, test, 10).items():
        batch = pickle.dumps({"data": rows, "labels": labels.tolist()}, 2)
        (root / "cifar-10-batches-py" / stem).write_bytes(batch)
    return "cifar10", train[0]


def torchvision_mnist(root):
    images, labels = make_images(20, shape=(28, 28, 1))
    (root / "MNIST/raw").mkdir(parents=True)
    for split in ("train", "t10k"):
        (root / f"MNIST/raw/{split}-images-idx3-ubyte").write_bytes(
            struct.pack(">4I", 2051, 20, 28, 28) + images.tobytes()
        )
        (root / f"MNIST/raw/{split}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2I", 2049, 20) + bytes(labels.tolist())
        )
    return "mnist", images


def older_torchvision_mnist(root):
    images, labels = make_images(20, shape=(28, 28, 1))
    (root / "MNIST/processed").mkdir(parents=True)
    for name in ("training.pt", "test.pt"):
        pair = torch.tensor(images[..., 0]), torch.tensor(labels)
        torch.save(pair, root / "MNIST/processed" / name)
    return "mnist", images


@pytest.mark.parametrize("write", [torchvision_cifar, torchvision_mnist, older_torchvision_mnist])
@pytest.mark.parametrize("root", ["project/data", "project", "data", "home/data", "torch/datasets"])
def test_what_torchvision_downloaded_is_used(write, root, tmp_path, monkeypatch, capsys):
    kind, images = write(tmp_path / root)
    (tmp_path / "project").mkdir(exist_ok=True)
    monkeypatch.chdir(tmp_path / "project")
    before = sorted(tmp_path.rglob("*"))
    np.testing.assert_array_equal(load_images(kind, None, 32, True).train.images, images)
    assert sorted(tmp_path.rglob("*")) == before
    assert (str(tmp_path / root) in capsys.readouterr().out) == (root != "project/data")


def test_half_of_a_copy_elsewhere_is_passed_over(serve, tmp_path):
    torchvision_cifar(tmp_path / "home/data")
    (tmp_path / "home/data/cifar-10-batches-py/test_batch").unlink()
    serve("whole")
    load_images("cifar10", None, 32, True)
    assert (tmp_path / "data/cifar-10.tar.gz").exists()


def test_the_real_addresses_have_checksums():
    files = [
        remote for kind in ("cifar10", "cifar100", "mnist") for remote in download.remotes(kind)
    ]
    assert len(files) == 6 and all(f.url.startswith("https://") and len(f.md5) == 32 for f in files)
