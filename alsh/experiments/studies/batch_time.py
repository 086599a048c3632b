"""Table 5.1: seconds per batch with every convolution on the `thesis` selector."""

from typing import Any

from tqdm import tqdm

import alsh
from alsh.experiments.config import plain
from alsh.experiments.studies.full_size import full_size_model, full_size_task, weights_note
from alsh.experiments.studies.setup import Setup
from alsh.experiments.studies.trained import inputs_from
from alsh.experiments.timing import core_count, interleaved, threads
from alsh.experiments.training.schedule import selector_from


def measure(setup: Setup) -> dict[str, Any]:
    settings = setup.settings("batch-time")
    selector = selector_from(plain(setup.compose(selector="thesis").selector))
    trials = []
    total = len(setup.cells()) * settings["trials"]
    with threads(core_count()), tqdm(total=total, unit="trial", disable=None) as bar:
        for dataset, name in setup.cells():
            task = full_size_task(setup, dataset)
            dense = full_size_model(setup, name, task.classes, settings["width"])
            inputs = inputs_from(task.test, settings["batch_size"], settings["batches"])
            for trial in range(settings["trials"]):
                converted = alsh.convert(dense, selector, seed=setup.cfg.seed + trial)
                fast = alsh.optimize(converted, inputs[0][:1], "torch")
                seconds = interleaved({"dense": dense, "thesis": fast}, [inputs[0][:2], *inputs])
                layers = [
                    row for row in alsh.summary(fast, inputs[0][:8]).layers if row.is_convolution
                ]
                kept = [round(row.kept / row.filters, 3) for row in layers]
                labels = {"dataset": dataset, "model": name, "trial": trial + 1}
                trials.append(labels | {"seconds": seconds, "kept": kept})
                bar.update()
    return {
        "settings": settings | {"threads": core_count(), "weights": weights_note(setup)},
        "trials": trials,
    }
