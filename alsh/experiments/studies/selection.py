"""`calibrated` against fixed sets that get at least as many MACs, on the profile's VGG-11."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import alsh
from alsh.experiments.config import plain
from alsh.experiments.studies.pruning import PHYSICAL, pruned_model, scored_method, selector_for
from alsh.experiments.studies.replacement import overrides_for, scored
from alsh.experiments.studies.setup import Setup
from alsh.experiments.training.pipeline import Pipeline

PACKAGES = ("torch-pruning",)
_STEP = 0.002


def measure(setup: Setup) -> dict[str, Any]:
    settings = setup.settings("selection")
    recipe = overrides_for(setup, "deep-replacement", "calibrated", "vgg11")
    rows = []
    for dataset in dict.fromkeys(dataset for dataset, _ in setup.cells()):

        def job_for(overrides: list[str], method: str, keep: Any, data: str = dataset) -> Pipeline:
            return setup.pipeline(
                overrides,
                data=data,
                model="vgg11",
                selector=selector_for(method),
                selector__keep=keep,
            )

        trained = setup.pipeline(recipe, data=dataset, model="vgg11", selector="calibrated")
        dense = scored(trained, trained.train_baseline())
        cases: list[tuple[Any, list[str], list[str], bool]] = [
            (keep, [f"selector.tables={settings['tables']}"], ["fixed", "l1", PHYSICAL], False)
            for keep in settings["keep"]
        ]
        cases.append(
            (plain(trained.cfg.selector)["keep"], recipe, settings["retrained_rivals"], True)
        )
        for keep, overrides, rivals, retrained in cases:
            make = partial(job_for, overrides)
            ours = scored_method(make("calibrated", keep), "calibrated", retrained)
            start = settings["rival_keep"] if retrained else keep
            matched = _matching_keep(make, start, ours["macs"])
            scores = {"calibrated": ours}
            scores |= {
                rival: scored_method(make(rival, matched), rival, retrained) for rival in rivals
            }
            label = keep if isinstance(keep, float) else "per layer"
            rows.append(
                {
                    "dataset": dataset,
                    "keep": label,
                    "retrained": retrained,
                    "dense": dense,
                    "scores": scores,
                }
            )
    return {"settings": settings, "rows": rows}


def _matching_keep(make: Callable[[str, Any], Pipeline], keep: Any, macs: float) -> Any:
    """The lowest keep, raised alike in all layers, at which a fixed set costs `macs` or more."""
    shares = np.array(keep, float)
    while True:
        job = make("l1", shares.round(3).tolist())
        example = next(job.task.test.batches(1))[0]
        if (
            shares.min() >= 1
            or alsh.summary(pruned_model(job, "l1", False), example, "torch").macs >= macs
        ):
            return shares.round(3).tolist()
        shares = np.minimum(1, shares + _STEP)
