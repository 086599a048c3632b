import gzip
import io
import json
import os
import pickle
import shutil
import struct
import tarfile

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from helpers import cifar_batches, make_images, write_cifar_binary
from PIL import Image

from alsh.experiments.data import folders, sources
from alsh.experiments.data.load import load_images, read_images
from alsh.experiments.errors import UserError

DIGITS = make_images(20, shape=(28, 28, 1)), make_images(10, shape=(28, 28, 1), seed=1)
for digits, _ in DIGITS:
    digits[:, 0, 0] = digits[:, -1, -1] = 0


def cifar(classes):
    return make_images(100, classes), make_images(10, classes, seed=1)


def assert_holds(data, train, test):
    for split, (images, labels) in ((data.train, train), (data.test, test)):
        np.testing.assert_array_equal(split.images, images)
        np.testing.assert_array_equal(split.labels, labels)


def png(image):
    file = io.BytesIO()
    Image.fromarray(image.squeeze()).save(file, "png")
    return file.getvalue()


def write_python(folder, train, test, classes, protocol=2):
    folder.mkdir(parents=True)
    for stem, (rows, labels) in cifar_batches(train, test, classes).items():
        key = b"labels" if classes == 10 else b"fine_labels"
        (folder / stem).write_bytes(pickle.dumps({b"data": rows, key: labels.tolist()}, protocol))


def write_parquet(folder, train, test, classes):
    folder.mkdir(parents=True)
    for name, (images, labels) in (("train", train), ("test", test)):
        columns = {
            "img" if images.shape[1] == 32 else "image": [
                {"bytes": png(i), "path": None} for i in images
            ],
            "label" if classes == 10 else "fine_label": labels,
        }
        pyarrow.parquet.write_table(
            pyarrow.table(columns), folder / f"{name}-00000-of-00001.parquet"
        )


def write_idx(folder, name="{split}-{part}-idx{dims}-ubyte"):
    for split, (images, labels) in zip(("train", "t10k"), DIGITS, strict=True):
        for part, values in (("images", images[..., 0]), ("labels", labels.astype(np.uint8))):
            content = (
                struct.pack(f">4B{values.ndim}I", 0, 0, 8, values.ndim, *values.shape)
                + values.tobytes()
            )
            path = folder / name.format(split=split, part=part, dims=values.ndim)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


def write_csv(folder, header=False, label_first=True, name="mnist_{}.csv"):
    for split, (images, labels) in zip(("train", "test"), DIGITS, strict=True):
        parts, names = (
            [labels, images.reshape(-1, 784)],
            ["label", *(f"pixel{i}" for i in range(784))],
        )
        rows = np.column_stack(parts if label_first else parts[::-1])
        np.savetxt(
            folder / name.format(split),
            rows,
            "%d",
            ",",
            header=",".join(names) * header,
            comments="",
        )


def write_folders(root, splits=("train", "test"), names=("cat", "dog"), count=5):
    for split in splits:
        for label, name in enumerate(names):
            (root / split / name).mkdir(parents=True)
            for i in range(count):
                Image.new("RGB", (32, 32), (label, i, 9)).save(root / split / name / f"{i}.png")


@pytest.mark.quick_cases(10)
@pytest.mark.parametrize("classes", [10, 100])
@pytest.mark.parametrize("write", [write_cifar_binary, write_python, write_parquet])
@pytest.mark.parametrize("given", ["folder", "parent", "gztar", "zip", "parent of archive"])
def test_every_form_of_cifar_gives_the_same_images(classes, write, given, tmp_path):
    parent, (train, test) = tmp_path / "mes données", cifar(classes)
    write(parent / "batches", train, test, classes)
    path = {"folder": parent / "batches", "parent": parent}.get(given)
    if path is None:
        path = shutil.make_archive(tmp_path / "set", "zip" if given == "zip" else "gztar", parent)
        shutil.rmtree(parent)
        path = tmp_path if given == "parent of archive" else path
    before = sorted(tmp_path.rglob("*"))
    assert_holds(load_images(f"cifar{classes}", str(path), 32, False), train, test)
    assert sorted(tmp_path.rglob("*")) == before  # so a read-only folder works


@pytest.mark.parametrize("protocol", [3, 4, 5])
def test_batches_pickled_again_by_newer_pythons(protocol, tmp_path):
    write_python(tmp_path / "a", *cifar(10), 10, protocol)
    assert_holds(read_images(tmp_path, None, 32), *cifar(10))


def test_a_batch_as_python_2_wrote_it():
    from alsh.experiments.data.inert_pickle import read_dictionary

    content = (
        b"\x80\x02}(U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R"
        b"(K\x01K\x01K\x02\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R(K\x03U\x01|NNN"
        b"J\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89U\x02\x07\xfatbU\x06labels]K\x03au."
    )
    batch = read_dictionary(content)
    assert (batch["data"].tolist(), batch["labels"]) == ([[7, 250]], [3])


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    "write",
    [
        write_idx,
        lambda f: write_idx(f, "{split}-{part}.idx{dims}-ubyte"),
        lambda f: write_idx(f, "{split}-{part}-idx{dims}-ubyte.gz"),
        lambda f: [
            write_idx(f / "MNIST/raw", "{split}-{part}-idx{dims}-ubyte" + end)
            for end in ("", ".gz")
        ],
        lambda f: [
            write_idx(f, "{split}-{part}.idx{dims}-ubyte"),
            write_idx(f, "{split}-{part}-idx{dims}-ubyte/{split}-{part}-idx{dims}-ubyte"),
        ],
        write_csv,
        lambda f: write_csv(f, header=True, name="{}.csv"),
        lambda f: write_csv(f, label_first=False),
        lambda f: write_parquet(f / "mnist", *DIGITS, 10),
    ],
)
def test_every_form_of_mnist_gives_the_same_images(write, tmp_path):
    write(tmp_path)
    assert_holds(load_images("mnist", str(tmp_path), 28, False), *DIGITS)


def test_the_bundled_digits_are_split_evenly_and_apart():
    data = load_images("digits", None, 28, False)
    assert np.bincount(data.train.labels).tolist() == [400] * 10
    assert np.bincount(data.test.labels).tolist() == [100] * 10
    assert not {i.tobytes() for i in data.train.images} & {i.tobytes() for i in data.test.images}


def test_class_folders_as_people_have_them(tmp_path):
    write_folders(tmp_path, [""], ("bus", "train"), 0)
    red = Image.new("RGB", (50, 40), (200, 0, 0))
    red.save(tmp_path / "bus/a.BMP")
    red.convert("P", palette=Image.Palette.ADAPTIVE).resize((9, 9)).save(tmp_path / "bus/b.png")
    red.convert("RGBA").save(tmp_path / "bus/c.PNG")
    Image.new("L", (32, 32), 255).save(tmp_path / "train/a.JPG")
    Image.new("RGBA", (8, 70)).save(tmp_path / "train/clear.png")
    Image.new("I;16", (8, 8), 65535).save(tmp_path / "train/deep.png")
    (tmp_path / ".ipynb_checkpoints").mkdir()
    for stray in (
        ".DS_Store",
        "bus/._a.png",
        "bus/Thumbs.db",
        ".ipynb_checkpoints/x.png",
        "cover.png",
    ):
        (tmp_path / stray).write_text("not an image")
    data = load_images("folder", str(tmp_path), 32, False)
    assert (data.classes, len(data.train), len(data.test)) == (
        2,
        4,
        2,
    ) and "held out" in data.notes[0]
    for split in (data.train, data.test):
        colours = np.array([[200, 0, 0], [255, 255, 255]])[split.labels]
        np.testing.assert_array_equal(
            split.images, np.broadcast_to(colours[:, None, None], (len(split), 32, 32, 3))
        )


def test_a_large_set_is_streamed_from_disk(tmp_path, monkeypatch):
    write_folders(tmp_path / "set", ("train", "val"))
    in_memory = read_images(tmp_path / "set", "folder", 32)
    monkeypatch.setattr(folders, "IN_MEMORY", 100)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    streamed = read_images(tmp_path / "set", "folder", 32)
    assert isinstance(streamed.train.images, np.memmap) and streamed.digest == in_memory.digest
    assert streamed.train.images[7, 0, 0].tolist() == [1, 2, 9]


def cut(path, count=5):
    path.write_bytes(path.read_bytes()[:-count])


def binary(folder):
    write_cifar_binary(folder, *cifar(10))
    return folder


def python_version(folder):
    write_python(folder / "py", *cifar(10), 10)
    return folder / "py"


def idx(folder):
    write_idx(folder)
    return folder


def in_folders(folder):
    write_folders(folder)
    return folder


def escaping_archive(folder):
    with tarfile.open(folder / "set.tar", "w") as tar:
        tar.addfile(tarfile.TarInfo("../outside"))


def cut_archive(folder):
    shutil.make_archive(folder / "set", "gztar", binary(folder / "x"))
    shutil.rmtree(folder / "x")
    cut(folder / "set.tar.gz", 50_000)


def unlabelled_csv(folder):
    write_csv(folder, name="{}.csv")
    np.savetxt(folder / "test.csv", DIGITS[1][0].reshape(-1, 784), "%d", ",")


def unlabelled_parquet(folder):
    write_parquet(folder / "p", DIGITS[0], (DIGITS[1][0], np.full(10, -1)), 10)


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


FAULTS = {
    "data_batch_2.bin is truncated": lambda f: cut(binary(f) / "data_batch_2.bin"),
    "data_batch_3.bin is truncated": lambda f: cut(binary(f) / "data_batch_3.bin", 3073),
    "test_batch.bin is missing": lambda f: (binary(f) / "test_batch.bin").unlink(),
    "has the label 255": lambda f: (binary(f) / "test_batch.bin").write_bytes(b"\xff" * 3073),
    "test_batch as a CIFAR batch": lambda f: cut(python_version(f) / "test_batch", 500),
    "may not run code": lambda f: (python_version(f) / "test_batch").write_bytes(
        pickle.dumps(Payload())
    ),
    "data_batch_1 as a CIFAR batch": lambda f: (python_version(f) / "data_batch_1").write_bytes(
        b"\x80\x04\x8e" + b"\x0f" * 8
    ),
    "header claims 3367254359280 bytes": lambda f: (idx(f) / "t10k-images-idx3-ubyte").write_bytes(
        struct.pack(">4I", 2051, 2**32 - 1, 28, 28)
    ),
    "test labels file is missing": lambda f: (idx(f) / "t10k-labels-idx1-ubyte").unlink(),
    "20 labels for 10 images": lambda f: shutil.copy(
        idx(f) / "train-labels-idx1-ubyte", f / "t10k-labels-idx1-ubyte"
    ),
    "test.csv has no labels": unlabelled_csv,
    "parquet: image 1 has the label -1": unlabelled_parquet,
    "3.png is corrupt": lambda f: cut(in_folders(f) / "train/dog/3.png", 40),
    "train lacks (fox)": lambda f: shutil.copytree(in_folders(f) / "test/dog", f / "test/fox"),
    "0.png has no label": lambda f: shutil.copy(in_folders(f) / "test/cat/0.png", f / "test"),
    "ambiguous: it holds cifar10 in": lambda f: [binary(f / "a"), idx(f / "b")],
    "is ambiguous": lambda f: [
        binary(f / "a"),
        write_cifar_binary(f / "b", make_images(50), make_images(10)),
    ],
    "points outside the archive": escaping_archive,
    "set.tar.gz: it is truncated": cut_archive,
    "holds no known image data set": lambda f: None,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_gets_one_line_that_names_it(message, tmp_path, alsh_command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FAULTS[message](tmp_path)
    status, out, err = alsh_command("inspect", tmp_path)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert not (tmp_path / "ran").exists()


def test_decompression_is_bounded(tmp_path, monkeypatch):
    write_idx(tmp_path, "{split}-{part}-idx{dims}-ubyte.gz")
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(10**6)))
    monkeypatch.setattr(sources, "LARGEST_FILE", 10**5)
    with pytest.raises(UserError, match="more than 100000 bytes"):
        read_images(tmp_path, "mnist", 32)


def test_another_data_set_is_never_swapped_in(tmp_path):
    binary(tmp_path / "cifar")
    write_idx(tmp_path / "FashionMNIST/raw")
    for name in ("cifar100", "mnist"):
        with pytest.raises(UserError, match=f"holds no {name} .*found .*cifar10.*Put http"):
            load_images(name, str(tmp_path), 32, True)
    with pytest.raises(UserError, match="would ignore your data folder"):
        load_images("digits", str(tmp_path), 32, True)


def test_inspect_counts_equal_copies_once(tmp_path, alsh_command):
    binary(tmp_path / "bin")
    python_version(tmp_path)
    found = json.loads(alsh_command("inspect", tmp_path, "--json")[1])
    assert [found[key] for key in ("kind", "train", "test", "classes")] == ["cifar10", 100, 10, 10]
