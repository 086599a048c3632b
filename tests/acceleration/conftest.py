from dataclasses import replace
from functools import partial

import pytest

import alsh
from alsh.acceleration.clock import Clock
from alsh.acceleration.costs import HASHINGS


class Arithmetic(Clock):
    """Time is arithmetic, and a hashed layer takes `hashing` times as long as an exact one.

    `shares` has the integer kernels, by layer and kernel, with their shares of the layer's time.
    """

    def __init__(self):
        self.hashing, self.gains, self.shares = 2.0, True, {}

    def layers(self, images, *models):
        rows = (alsh.summary(model, images[0]).layers for model in models)
        return [{row.name: self._timed(row) for row in own} for own in rows]

    def _timed(self, row):
        """Which float kernel a layer has depends on real times, so it is not told."""
        share = 0.5 if "int" in row.kernel else 1
        return replace(row, seconds=row.macs * 1e-9 * share, kernel=row.kernel and "native")

    def hashed(self, fast, x, names):
        return {("4", HASHINGS[0]): self.hashing} if "4" in names else {}

    def integers(self, fast, source, x):
        return {key: share for key, share in self.shares.items() if key[0] in fast.kernels}

    def race(self, models, images):
        if not self.gains:
            return dict.fromkeys(models, 1.0)
        own = {name: model for name, model in models.items() if name != "original"}
        layers = zip(own, self.layers(images, *own.values()), strict=True)
        seconds = {name: sum(row.seconds for row in rows.values()) for name, rows in layers}
        return seconds | {"original": 3 * seconds["exact"]}


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Every call of `alsh.accelerate` gets it, unless it gives its own."""
    made = Arithmetic()
    monkeypatch.setattr(alsh, "accelerate", partial(alsh.accelerate, clock=made))
    return made
