"""The cells of Tables 5.3 and 5.4: each model and data set, retrained with each method."""

from collections.abc import Iterator
from typing import Any, NotRequired, TypedDict

from alsh._base.checks import check_choice, check_int
from alsh._base.moved import old_names
from alsh.experiments.benchmark.timing import Seconds
from alsh.experiments.benchmark.trained import Score
from alsh.experiments.harness import cell as harness
from alsh.experiments.harness.cells import CellRunner, Known, times_of
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.cells import DENSE, LONGER, Result, in_order
from alsh.experiments.reports.cells import Record as Record
from alsh.experiments.reports.losses import Curve
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Config, Run

Jobs = dict[tuple[str, str], dict[str, TrainingJob]]
_MEASURES = harness.Measures(frozen=True, timed=True)


class Further(TypedDict):
    """Cells beyond the table's own: every combination of these."""

    methods: list[str]
    datasets: NotRequired[list[str]]
    models: NotRequired[list[str]]
    seeds: NotRequired[list[int]]  # counted from `seed`
    schedule: NotRequired[str]


class Settings(TypedDict):
    selectors: list[str]
    overrides: list[str]
    tuned: dict[str, list[str]]  # by SELECTOR-MODEL
    epochs: NotRequired[dict[str, int]]
    control: NotRequired[bool]
    matched: NotRequired[dict[str, str]]  # for a control, the selector whose MACs it gets
    schedules: NotRequired[dict[str, list[str]]]
    cells: NotRequired[list[Further]]


def overrides_for(setup: StudySetup, study: str, selector: str, model: str) -> list[str]:
    settings: Settings = setup.settings(study)
    return [*settings["overrides"], *settings["tuned"].get(f"{selector}-{model}", [])]


def runner_for(setup: StudySetup, study: str) -> CellRunner:
    planned = list(_cells(setup, study))

    def cells(setup: StudySetup, known: Known) -> list[harness.Cell]:
        return planned

    return CellRunner(setup, study, cells)


def _cells(setup: StudySetup, study: str) -> Iterator[harness.Cell]:
    settings: Settings = setup.settings(study)
    schedules, matched = settings.get("schedules", {}), settings.get("matched", {})
    selectors = setup.each("selector", settings["selectors"])
    if settings.get("control") and "thesis" in selectors and "fixed" not in selectors:
        selectors, matched = [*selectors, "fixed"], {**matched, "fixed": "thesis"}

    def cell(pair: tuple[str, str], option: str, schedule: str = "", repeat: int = 0) -> Any:
        overrides = [*overrides_for(setup, study, option, pair[1]), *schedules.get(schedule, [])]
        fixed = {"data": pair[0], "model": pair[1], "seed": setup.cfg.seed + repeat}
        # The dense cells borrow the settings of a selector that runs, and so ask for no other.
        others = {"schedule": schedule, "measures": _MEASURES, "stand_in": selectors[0]}
        if option in matched:
            others["matches"] = cell(pair, matched[option], schedule, repeat)
        return harness.Cell.of(setup, option, overrides, fixed, **others)

    for pair in setup.cells():
        yield from (cell(pair, option) for option in (DENSE, *selectors))
    for further in settings.get("cells", []):
        if schedule := further.get("schedule", ""):
            check_choice(f"a schedule in the cells of {study}", schedule, schedules)
        options = [m for m in further["methods"] if m in selectors or "selector" not in setup.named]
        for dataset, model in setup.cells():
            if dataset in further.get("datasets", [dataset]) and model in further.get(
                "models", [model]
            ):
                for repeat in further.get("seeds", [0]):
                    check_int(f"a seed in the cells of {study}", repeat, 0)
                    yield from (cell((dataset, model), o, schedule, repeat) for o in options)


def jobs_for(setup: StudySetup, study: str) -> Jobs:
    """The jobs of the table's own selectors, by data set and model."""
    jobs: Jobs = {}
    for cell in _cells(setup, study):
        if cell.option not in (DENSE, LONGER) and not cell.matches:
            pair = cell.labels["dataset"], cell.labels["model"]
            jobs.setdefault(pair, {}).setdefault(cell.option, cell.job)
    return jobs


def measure_cells(setup: StudySetup, study: str) -> Record:
    return runner_for(setup, study).run()


def curve_of(run: Run) -> Curve:
    record = run.read_record()
    return {"losses": record["losses"], "replacements": record["replacements"]}


class Method(Score, Curve):
    """A method in a record of version 1."""

    config: Config
    buckets: NotRequired[dict[str, list[int]]]


class Cell(TypedDict):
    """A model and data set in a record of version 1."""

    dataset: str
    model: str
    test_images: int
    methods: dict[str, Method]
    seconds: dict[str, Seconds]  # by batch size


def runs_of(record: Any) -> list[Result]:
    """The cells of a record of either version."""
    if "runs" in record:
        return record["runs"]
    cells: list[Cell] = record["cells"]
    return in_order(_from_version_1(c, m, record["context"]) for c in cells for m in c["methods"])


def _from_version_1(cell: Cell, method: str, context: Any) -> Result:
    old: Any = cell["methods"][method]
    dense, config = cell["methods"][DENSE], old["config"]
    scores = {key: old[key] for key in Score.__annotations__}
    result: Any = {key: old[key] for key in ("losses", "replacements", "buckets") if key in old}
    if method == "fixed" and "thesis" in cell["methods"]:
        result["matches"] = "thesis"
    return result | {
        "dataset": cell["dataset"],
        "model": cell["model"],
        "method": method,
        "schedule": "",
        "seed": config["seed"],
        "context": context,
        "config": harness.shareable(config),
        "epochs": round(old["losses"][-1][0]),
        "test_images": cell["test_images"],
        "single_images": cell["test_images"],
        "start": {"accuracy": dense["accuracy"], "macs": dense["macs"]},
        "test": scores | {"seconds": times_of(method, cell["seconds"])},
    }


__getattr__ = old_names(__name__)
