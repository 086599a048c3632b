"""The one runner of cells: it trains those that a study lacks, and stores each as it ends.

A study that trains gives it `cells(setup, known)`, which yields its cells. `known(cell)` is the result
of one that it has yielded, for cells that follow from others. Before any training it may be None.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from alsh.experiments.benchmark.trained import time_models
from alsh.experiments.config.schema import CellChoice
from alsh.experiments.errors import UserError
from alsh.experiments.harness.cell import Cell, frozen_twin
from alsh.experiments.harness.cell_store import CellStore
from alsh.experiments.harness.context import context_of
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.cells import DENSE, Record, Result, in_order
from alsh.experiments.training.pipeline import TrainingJob
from alsh.experiments.training.runs import Run

Known = Callable[[Cell], Result | None]
Cells = Callable[[StudySetup, Known], Iterable[Cell]]
# Quick cells are timed together. A slow one is timed at once, before its machine can be lost.
_SECONDS_BETWEEN_TIMINGS = 120


class CellRunner:
    """Runs a study's cells, as `studies.cells` chooses them."""

    def __init__(self, setup: StudySetup, study: str, cells: Cells) -> None:
        self.setup, self.cells = setup, cells
        self.choice: CellChoice = setup.settings("cells")
        if self.choice["only"] and self.choice["again"]:
            raise UserError("give studies.cells.only or studies.cells.again, not both")
        self.pattern = self.choice["only"] or self.choice["again"] or "*"
        self.results: dict[str, Result] = {}
        planned = list(cells(setup, self._known))
        names = [cell.name for cell in planned]  # which composes their jobs, as the context needs
        if not any(map(self._is_chosen, planned)):
            raise UserError(f"no cell matches {self.pattern!r}; there are {', '.join(names)}")
        self.context = context_of(study, setup, adds_up=True)
        self.store = CellStore(Path(setup.cfg.paths.results), study, self.context, planned)
        self.results = self.store.results()
        self._untimed: list[tuple[Cell, TrainingJob]] = []
        self._done: set[str] = set()

    def lacking_jobs(self) -> list[TrainingJob]:
        """For an estimate or a cluster. The controls' settings follow from these jobs' results."""
        lacking = [cell for cell in self._chosen() if self._known(cell) is None]
        return [cell.job for cell in lacking if cell.retrains_its_job]

    def run(self) -> Record:
        kept, last_timing = 0, time.monotonic()
        for cell in self._chosen():
            is_due = time.monotonic() - last_timing > _SECONDS_BETWEEN_TIMINGS
            if self._untimed and (
                is_due or self._untimed[0][1].baseline_run != cell.job.baseline_run
            ):
                self._time_waiting()
                last_timing = time.monotonic()
            kept += not self._finish(cell, again=bool(self.choice["again"]))
        self._time_waiting()
        if kept:
            print(
                f"{kept} cell{' was' if kept == 1 else 's were'} in {self.store.folder} already, and "
                "not trained again. To train them, give studies.cells.again='*', or another paths.results.",
                flush=True,
            )
        return {"runs": in_order(self.results.values()), "folder": str(self.store.folder)}

    def _chosen(self) -> Iterator[Cell]:
        return filter(self._is_chosen, self.cells(self.setup, self._known))

    def _is_chosen(self, cell: Cell) -> bool:
        return fnmatchcase(cell.name, self.pattern)

    def _known(self, cell: Cell) -> Result | None:
        stored = self.results.get(cell.name)
        return stored if stored is not None and cell.is_answered_by(stored) else None

    def _finish(self, cell: Cell, again: bool = False) -> bool:
        """False if its stored result stands."""
        if cell.name in self._done:
            return True
        self.results |= self.store.results()
        if (stored := self._known(cell)) is not None and not again:
            if cell.measures.timed and "seconds" not in stored["test"]:
                job = (
                    cell.job_for(cell.option, stored["config"]["selector"]["keep"])
                    if cell.matches
                    else cell.job
                )
                if cell.has_model_of(stored, job):
                    self._wait_for_timing(cell, job)
            return False
        if cell.matches is not None:
            self._finish(cell.matches)
        job = cell.final_job(self._known(cell.matches) if cell.matches else None)
        if again:
            _set_aside(cell.run_of(job))
        run = cell.train(job)
        self._put(cell.name, cell.result(job, run, dict(self.context)))
        self._done.add(cell.name)
        self._wait_for_timing(cell, job)
        return True

    def _put(self, name: str, result: Result, is_update: bool = False) -> None:
        self.results[name] = result
        self.store.put(result, is_update)

    def _wait_for_timing(self, cell: Cell, job: TrainingJob) -> None:
        if cell.measures.timed and self.choice["timed"]:
            if all(cell.name != waiting.name for waiting, _ in self._untimed):
                self._untimed.append((cell, job))

    def _time_waiting(self) -> None:
        """They share one dense model. Each stores its times beside that model's, from one run."""
        if not self._untimed:
            return
        waiting, self._untimed = self._untimed, []
        first, models = waiting[0][1], {}
        for cell, job in waiting:
            if cell.option != DENSE:
                models[f"{cell.name} test"] = model = cell.load(job)
                if "frozen" in self.results[cell.name] and (twin := frozen_twin(job, model)):
                    models[f"{cell.name} frozen"] = twin
        if (rounds := waiting[0][0].measures.rounds) is None:
            timing = self.setup.settings("trained_timing")
            rounds = {1: timing["single_images"], 64: timing["batches"]}
        seconds = time_models(first.load(first.baseline_run), models, first.task.test, rounds)
        for cell, _ in waiting:
            result: Any = self.results[cell.name]
            for part in {"test", "frozen"} & set(result):
                own = DENSE if cell.option == DENSE else f"{cell.name} {part}"
                result[part]["seconds"] = times_of(own, seconds)
            self._put(cell.name, result, is_update=True)


def times_of(model: str, seconds: dict[str, dict[str, list[float]]]) -> dict[str, Any]:
    """One model's times among those of `time_models`, with the dense model's from the same rounds."""
    found: dict[str, Any] = {}
    for size, by_name in seconds.items():
        backends = [key.removeprefix("dense/") for key in by_name if key.startswith("dense/")]
        found[size] = {"pytorch": by_name["pytorch"]}
        for backend in backends:
            found[size][f"dense/{backend}"] = by_name[f"dense/{backend}"]
            found[size][f"model/{backend}"] = by_name[f"{model}/{backend}"]
    return found


def _set_aside(run: Run) -> None:
    """So that it is trained again. An unfinished one is a rerun that was cut short, and carries on."""
    if run.is_finished():
        aside = run.root / "replaced" / f"{run.name}-{run.model_path.stat().st_mtime_ns}"
        aside.parent.mkdir(exist_ok=True)
        run.folder.rename(aside)
        print(f"The earlier run is now {aside}", flush=True)
