"""Finding stored runs, and `alsh runs`."""

from datetime import datetime
from pathlib import Path

from alsh.experiments.errors import UserError
from alsh.experiments.storage import read_record

DEFAULT_RUNS = Path("runs")


def run_folders(root: Path) -> list[Path]:
    """Oldest first. A folder counts once its first epoch has ended."""
    records = sorted(root.rglob("record.json"), key=lambda path: path.stat().st_mtime_ns)
    return [record.parent for record in records]


def model_path(run: Path) -> Path:
    """`run` is a model.pt, its folder, or a part of the name of one folder under ./runs."""
    if not run.exists() and len(run.parts) == 1:
        named = [folder for folder in run_folders(DEFAULT_RUNS) if run.name in folder.name]
        if len(named) > 1:
            raise UserError(f"{run} names {len(named)} runs: {', '.join(map(str, named[-6:]))}")
        run = named[0] if named else run
    if not run.exists():
        raise UserError(f"there is no file {run}, and no such run; `alsh runs` lists them")
    if not run.is_dir():
        return run
    for name in ("model.pt", "checkpoint.pt"):  # loading the second says how to finish the run
        if (run / name).exists():
            return run / name
    raise UserError(f"there is no file {run / 'model.pt'}; `alsh runs` lists the runs' folders")


def list_runs(root: Path) -> None:
    folders = run_folders(root)
    if not folders:
        print(f"There is no run under {root}. `alsh train` makes one.")
        return
    rows = [("run", "last trained", "classes", "epochs", "accuracy")]
    rows += [(str(folder), *_summary(folder)) for folder in folders]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _summary(folder: Path) -> tuple[str, str, str, str]:
    path = folder / "record.json"
    when = f"{datetime.fromtimestamp(path.stat().st_mtime):%Y-%m-%d %H:%M}"
    try:
        record = read_record(path)
        classes, epochs = record["config"]["data"]["classes"], record["epochs"]
    except (UserError, KeyError):  # one bad file should not hide the other runs
        return when, "", "", "its record.json cannot be read"
    state = [
        f"{last['accuracy']:.2f}% ({last['split']}"
        + (f", {last['images']} images)" if "images" in last else ")")
        for last in epochs[-1:]
    ]
    state += [] if (folder / "model.pt").exists() else ["unfinished"]
    return when, str(classes), str(len(epochs)), ", ".join(state)
