"""A damaged, cut or inconsistent file gets a clear error. .ci/sanitize runs many more of them."""

import copy
import io
import json
import os
import random
import warnings
import zlib

import numpy as np
import pytest
import torch
from shipped import SAMPLE, every_kernel, opened, saved
from tiny_classifier import classifier, images, network
from torch import nn

import alsh
import alsh.runtime
from alsh._base import extension
from alsh.runtime import container, schedule

pytestmark = pytest.mark.skipif(not extension.native, reason="needs the native kernels")

TRIALS = int(os.environ.get("ALSH_FUZZ_TRIALS", 120))
NUMBERS = (0, 1, 2, 3, 4, 5, 8, 16, 17, 32, 255, 1024, 2**16, 2**31 - 1, 2**63, -1)
OTHERS = (None, True, 0.5, float("nan"), "", [], {}, [[]], {"array": "absent"})


@pytest.fixture(scope="module")
def content():
    preprocessing = {"resize": 26, "crop": 24}
    return saved(every_kernel(), classes=list("abcde"), preprocessing=preprocessing).read()


def written(facts, arrays):
    own = {k: x for k, x in arrays.items() if not k.startswith(("padding.", "checksum"))}
    container.write(stream := io.BytesIO(), facts, own)
    return stream.getvalue()


def with_header(content, change):
    size = int.from_bytes(content[:8], "little")
    header = json.loads(content[8 : 8 + size])
    change(header)
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-(8 + len(text)) % 64)
    body = len(text).to_bytes(8, "little") + text + content[8 + size : -4]
    return body + zlib.crc32(body).to_bytes(4, "little")


def places(value):
    """Each container within, with each of its keys."""
    if isinstance(value, (dict, list)):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def mutate(value, rng):
    found = list(places(value))
    holder, key = rng.choice(found)
    old, chance = holder[key], rng.random()
    if chance < 0.05:
        del holder[key]
    elif chance < 0.15:
        holder[key] = copy.deepcopy(rng.choice(OTHERS))
    elif type(old) is int and chance < 0.9:
        holder[key] = rng.choice([*NUMBERS, old - 1, old + 1, old + 1, 2 * old])
    else:  # a value that is valid elsewhere
        alike = [h[k] for h, k in found if k == key or (isinstance(old, str) and type(h[k]) is str)]
        holder[key] = not old if type(old) is bool else copy.deepcopy(rng.choice(alike))


def mutated(content, rng):
    """With a checksum that fits, so that the checks behind that are reached."""
    if rng.random() < 0.1:
        return with_header(content, lambda header: mutate(header, rng))
    facts, arrays = opened(content)
    for _ in range(rng.choice([1, 1, 2, 3])):
        if (chance := rng.random()) < 0.2:
            name = rng.choice([key for key in arrays if key.startswith("program")])
            x = arrays[name]
            noise = np.frombuffer(rng.randbytes(x.nbytes), x.dtype).reshape(x.shape)
            arrays[name] = rng.choice(
                [noise, noise, x[1:], x.view(np.uint8), np.append(x, x), x[None]]
            )
        else:
            mutate(facts if chance < 0.3 else facts.get("programs") or facts, rng)
    return written(facts, arrays)


def runs(load, damaged, rng):
    """False if it is refused. Any other exception, or a crash, fails the test."""
    try:
        model = load(io.BytesIO(damaged), max_memory=2**25)
    except (ValueError, MemoryError) as error:
        assert "the stream" in str(error) or "max_memory" in str(error)
        return False
    try:
        for size in ((1, 3, 24, 24), (2, 3, rng.randint(1, 40), rng.randint(1, 40))):
            x = torch.rand(size)
            model(x if load is alsh.load else x.numpy())
        if load is alsh.runtime.load:
            model.classify(np.zeros((30, 41, 3), np.uint8))
    except (ValueError, MemoryError):  # it may now be a model for other inputs
        return False
    return True


@pytest.mark.parametrize("load", [alsh.runtime.load, alsh.load], ids=["runtime", "pytorch"])
def test_no_file_crashes_the_reader_or_the_kernels(content, load, monkeypatch):
    # The sanitizer sees an overrun only at the end of an allocation, so nothing may share one.
    in_place, outcomes = container._arrays, []
    monkeypatch.setattr(container, "_arrays", lambda *given: copy.deepcopy(in_place(*given)))
    monkeypatch.setattr(schedule, "_MOST_KEPT", 0)
    for seed in range(TRIALS if load is alsh.runtime.load else TRIALS // 4):
        rng = random.Random(seed)
        monkeypatch.setenv("ALSH_NATIVE_FORM", rng.choice(list(extension.FORMS)))
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            whole = content if seed % 3 else (SAMPLE / "model.alsh").read_bytes()
            outcomes.append(runs(load, mutated(whole, rng), rng))
    assert 0.1 < np.mean(outcomes) < 0.9  # both the checks and the kernels were reached


def test_any_changed_byte_and_any_cut_is_noticed(content):
    rng = random.Random(0)
    for at in (*range(60), *rng.sample(range(len(content)), 150), *range(-8, 0)):
        changed = bytearray(content)
        changed[at] ^= 1 << rng.randrange(8)
        for damaged in (changed, content[:at], content + content[at:]):
            with pytest.raises(ValueError, match="the stream is damaged"):
                alsh.runtime.load(io.BytesIO(damaged))


def test_a_newer_file_and_one_that_wants_too_much_memory_are_refused(content):
    newer = with_header(content, lambda header: header["__metadata__"].update(format_version="5"))
    facts, arrays = opened(content)
    facts["wiring"]["inputs"]["x"] = [1, 3, 12_000, 12_000]
    for load in (alsh.runtime.load, alsh.load):
        with pytest.raises(ValueError, match=r"format version 5.*Upgrade alsh"):
            load(io.BytesIO(newer))
        with pytest.raises(MemoryError, match="max_memory=4,294,967,296"):
            load(io.BytesIO(written(facts, arrays)))
    model = alsh.runtime.load(SAMPLE / "model.alsh", max_memory=10**6)
    with pytest.raises(MemoryError, match="max_memory=1,000,000"):
        model(np.zeros((1, 3, 500, 500), np.float32))


class Spoilt(nn.Sequential):
    def forward(self, x):
        return super().forward(x) * torch.nan


def test_nan_fails_the_probe_on_either_side():
    whole = saved(alsh.optimize(classifier(), images(1))).read()
    old = (SAMPLE.with_name("accelerated-v2") / "optimized.pt").read_bytes()
    facts, arrays = opened(whole)
    arrays["torch.answer"][0, ...] = np.nan
    for content, kind in ((whole, Spoilt), (old, Spoilt), (written(facts, arrays), nn.Sequential)):
        with pytest.raises(ValueError, match="it gives other outputs"):
            alsh.load(io.BytesIO(content), kind(*network()))
    model = classifier()
    model[8].bias.data[0] = torch.nan
    with pytest.raises(ValueError, match="gives NaN for a made-up input"):
        saved(alsh.optimize(model, images(1)))
