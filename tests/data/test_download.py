import hashlib
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from helpers import make_images, write_cifar_binary

from alsh.experiments.data import download
from alsh.experiments.data.load import load_images
from alsh.experiments.errors import UserError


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


def test_the_real_addresses_have_checksums():
    files = [
        remote for kind in ("cifar10", "cifar100", "mnist") for remote in download.remotes(kind)
    ]
    assert len(files) == 6 and all(f.url.startswith("https://") and len(f.md5) == 32 for f in files)
