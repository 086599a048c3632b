import argparse
from dataclasses import replace

import pytest

import alsh
from alsh.acceleration import accelerate as entry
from alsh.acceleration import search
from alsh.acceleration.costs import HASHINGS


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Time is arithmetic, and a hashed layer takes `hashed` times as long as an exact one."""
    settings = argparse.Namespace(hashed=2.0, gains=True)

    def layers(xs, *models):
        rows = (alsh.summary(model, xs).layers for model in models)
        return [{r.name: replace(r, seconds=r.macs * 1e-9, kernel="") for r in own} for own in rows]

    def totals(models, xs):
        return {
            n: alsh.summary(m, xs).macs * 1e-9 if settings.gains else 1 for n, m in models.items()
        }

    for module in (entry, search):
        monkeypatch.setattr(module, "layer_times", layers)
    monkeypatch.setattr(entry, "race", totals)
    monkeypatch.setattr(search, "hashed_times", lambda *_: {("4", HASHINGS[0]): settings.hashed})
    return settings
