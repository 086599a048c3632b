"""Figures 5.1 to 5.5: seconds per batch as layers are replaced from the top down."""

from typing import Any

from tqdm import tqdm

import alsh
from alsh.experiments.config import plain
from alsh.experiments.models import convolution_names
from alsh.experiments.studies.full_size import full_size_model, full_size_task, weights_note
from alsh.experiments.studies.setup import Setup
from alsh.experiments.studies.trained import inputs_from
from alsh.experiments.timing import core_count, interleaved, threads
from alsh.experiments.training.schedule import selector_from


def measure(setup: Setup) -> dict[str, Any]:
    settings = setup.settings("layer-time")
    selector = selector_from(plain(setup.compose(selector="thesis").selector))
    dataset = setup.cells()[-1][0]
    task = full_size_task(setup, dataset)
    inputs = inputs_from(task.test, settings["batch_size"], settings["batches"])
    cores = core_count()
    counts = sorted({cores, *(2**i for i in range(cores.bit_length()))})
    points = []
    for name in dict.fromkeys(model for _, model in setup.cells()):
        dense = full_size_model(setup, name, task.classes, settings["width"])
        top_down = convolution_names(dense)[::-1]
        for replaced in tqdm(range(len(top_down)), name, unit="layer", disable=None):
            converted = alsh.convert(
                dense, selector, layers=top_down[:replaced], seed=setup.cfg.seed
            )
            shared = alsh.optimize(converted, inputs[0][:1], "torch")
            candidates = {"dense": dense, "algorithm 4": converted, "algorithm 6": shared}
            for count in counts:
                with threads(count):
                    seconds = interleaved(candidates, [inputs[0][:1], *inputs])
                points.append(
                    {"model": name, "replaced": replaced, "threads": count, "seconds": seconds}
                )
    return {
        "settings": settings | {"dataset": dataset, "weights": weights_note(setup)},
        "points": points,
    }
