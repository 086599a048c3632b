import argparse
from dataclasses import replace

import pytest

import alsh
from alsh.acceleration import accelerate as entry
from alsh.acceleration import search
from alsh.acceleration.costs import HASHINGS


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Time is arithmetic, and a hashed layer takes `hashed` times as long as an exact one.

    `integers` has the integer kernels that save time, by layer and kernel, with their shares of it.
    """
    settings = argparse.Namespace(hashed=2.0, gains=True, integers={})

    def layers(xs, *models):
        rows = (alsh.summary(model, xs).layers for model in models)
        return [{r.name: replace(r, seconds=r.macs * 1e-9, kernel="") for r in own} for own in rows]

    def total(model, xs):
        rows = alsh.summary(model, xs).layers
        return sum(r.macs * 1e-9 * (0.5 if "int" in r.kernel else 1) for r in rows)

    def totals(models, xs):
        return {name: total(model, xs) if settings.gains else 1 for name, model in models.items()}

    for module in (entry, search):
        monkeypatch.setattr(module, "layer_times", layers)
    monkeypatch.setattr(entry, "race", totals)
    monkeypatch.setattr(
        search,
        "hashed_times",
        lambda fast, x, names: {("4", HASHINGS[0]): settings.hashed} if "4" in names else {},
    )
    monkeypatch.setattr(
        search,
        "integer_times",
        lambda fast, *_: {k: v for k, v in settings.integers.items() if k[0] in fast.kernels},
    )
    return settings
