"""Runs saved files where there is only NumPy, and compares with the outputs stored beside them."""

import platform
import sys
from importlib.util import find_spec

import numpy as np

import alsh.runtime
from alsh.runtime.integer_forms import integer_form

assert not find_spec("torch")
for folder in sys.argv[1:]:
    sample = np.load(f"{folder}/outputs.npz")
    model = alsh.runtime.load(f"{folder}/model.alsh", threads=2)
    # Floats round differently on another CPU, which moves a few of the bytes between layers.
    error = np.linalg.norm(model(sample["input"]) - sample["output"]) / np.linalg.norm(
        sample["output"]
    )
    names = model.classify(sample["frame"], len(sample["names"]))
    print(f"{platform.machine()}, {integer_form()} integers: off by {error:.1e}; {names}")
    assert error < 0.02 and names == list(sample["names"])
