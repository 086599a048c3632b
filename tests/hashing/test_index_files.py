"""Stored indexes: damaged ones are refused, and those of every release open."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import ROOT

from alsh.hashing import LSHIndex

FIXTURES = ROOT / "tests/fixtures"


def test_the_sample_of_version_2():
    saved = torch.load(FIXTURES / "signs-v1/outputs.pt", weights_only=True)
    found = LSHIndex.load(FIXTURES / "signs-v1/index.pt").query(saved["queries"], 3)
    assert found.ids.equal(saved["ids"])


@pytest.mark.parametrize("kind", ["signs", "tables"])
def test_the_samples_of_version_3_and_the_pickles_of_the_release_before(kind):
    saved = torch.load(FIXTURES / "index-v3/outputs.pt", weights_only=True)
    pickles = pickle.loads((FIXTURES / "index-v3/pickled-by-0.3.0.pkl").read_bytes())  # our own
    for index in (LSHIndex.load(FIXTURES / f"index-v3/{kind}.pt"), pickles[kind]):
        assert index.query(saved["queries"], 3).ids.equal(saved[kind])
        assert np.array_equal(index.reconstruct(saved["ids"]), saved["vectors"])
        assert len(index) == len(saved["ids"]) and index.add(saved["queries"][0]) == 300


@pytest.mark.parametrize("sample", ["v1/index.pt", "signs-v1/index.pt", "index-v3/signs.pt"])
def test_a_changed_byte_is_refused_or_changes_nothing(sample, tmp_path):
    whole, content = LSHIndex.load(FIXTURES / sample), (FIXTURES / sample).read_bytes()
    queries, refused = torch.randn(8, whole.features), 0
    for place in np.random.default_rng(0).integers(len(content), size=40):
        changed = content[:place] + bytes([content[place] ^ 64]) + content[place + 1 :]
        (tmp_path / "index").write_bytes(changed)
        try:
            loaded = LSHIndex.load(tmp_path / "index")
        except ValueError:
            refused += 1
        else:  # the archive has padding
            expected = whole.query(queries, 50)
            torch.testing.assert_close(loaded.query(queries, 50), expected, equal_nan=True)
    assert refused > 20
    (tmp_path / "index").write_bytes(content[:-100])
    with pytest.raises(ValueError, match="damaged"):
        LSHIndex.load(tmp_path / "index")


@pytest.mark.parametrize("settings", [{}, {"bits": np.int64(2), "tables": 8}])
def test_a_copy_is_apart_from_its_original(settings, tmp_path):
    vectors, index = torch.randn(100, 8), LSHIndex(8, "cosine", **settings)
    index.add(vectors[:80])
    index.save(tmp_path / "index")
    index.names = ["kept"]
    for other in (copy.copy(index), copy.deepcopy(index), pickle.loads(pickle.dumps(index))):
        other.remove(0)
        other.add(vectors[90:])
        assert other.names == ["kept"] and other.query(vectors[90]).ids == 80
    assert index.query(vectors[0]).ids == 0 and len(LSHIndex.load(tmp_path / "index")) == 80
