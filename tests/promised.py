"""What a release promises: the names in the docs, and in the `__all__` of the modules that they name.

At a release, `python tests/promised.py` stores them and the config keys in a new folder of fixtures.
Each argument is the overrides of a run, whose name is stored too, so that its checkpoints are found.
"""

import json
import re
import sys
from collections import defaultdict
from contextlib import suppress
from importlib import import_module

from helpers import ROOT

import alsh
from alsh.experiments.config.loading import load_config
from alsh.experiments.settings import flatten, plain
from alsh.experiments.training.pipeline import TrainingJob


def dotted_names(text):
    found = set(re.findall(r"(?<![\w./-])alsh(?:\.[A-Za-z_]\w*)+", text))
    for module, names in re.findall(r"from (alsh[\w.]*) import ([\w, ]+)", text):
        found |= {f"{module}.{name.strip()}" for name in names.split(",")}
    return found


def promised_names():
    """By module. A name that does not exist raises AttributeError."""
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    names = defaultdict(set)
    for dotted in dotted_names("\n".join(page.read_text() for page in pages)):
        module, (_, *rest) = alsh, dotted.split(".")
        with suppress(ModuleNotFoundError):
            while rest:
                module, rest = import_module(f"{module.__name__}.{rest[0]}"), rest[1:]
        value = module
        for attribute in rest:
            value = getattr(value, attribute)
        names[module.__name__] |= {*rest[:1], *getattr(module, "__all__", [])}
    return {module: " ".join(sorted(own)) for module, own in sorted(names.items())}


def run_names(overrides):
    job = TrainingJob(load_config(overrides.split()))
    return [job.baseline_run.name, job.replacement_run.name]


if __name__ == "__main__":
    keys = sorted(flatten(plain(load_config([]))))
    runs = {overrides: run_names(overrides) for overrides in sys.argv[1:]}
    interface = {"names": promised_names(), "keys": keys, "runs": runs}
    (folder := ROOT / f"tests/fixtures/release-{alsh.__version__}").mkdir()
    (folder / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
