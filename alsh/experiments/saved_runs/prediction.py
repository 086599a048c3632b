"""`alsh predict`: class names and probabilities for image files."""

import csv
import io
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from tqdm import tqdm

from alsh.experiments.data.decoding import SUFFIXES, UNREAD_SUFFIXES
from alsh.experiments.data.sources import Entry, is_archive, listing
from alsh.experiments.errors import UserError
from alsh.experiments.reports.tables import csv_text as csv_text
from alsh.experiments.saved_runs.classifier import Classifier, load_run
from alsh.experiments.saved_runs.model_file import FileClassifier, is_model_file
from alsh.experiments.storage import atomic_file

Prediction = tuple[Entry, list[tuple[str, float]]]  # the likeliest classes first


def predict_files(
    path: Path, inputs: Sequence[Path], top: int, csv_path: Path | None, device: str
) -> None:
    """A file that cannot be read is named and passed over, and the command then fails at its end."""
    if top < 1:
        raise UserError(f"--top must be at least 1, not {top}")
    if csv_path is not None and csv_path.suffix.lower() != ".csv":  # such as a forgotten name
        raise UserError(f"--csv takes the file to write, which must end in .csv, not {csv_path}")
    with ExitStack() as stack:
        entries = [entry for given in inputs for entry in image_entries(given.expanduser(), stack)]
        run = _classifier(path.expanduser(), device)
        top = min(top, len(run.classes))
        if csv_path is None:
            done = _print(_predictions(run, entries, top), entries)
        else:
            bar = tqdm(entries, unit="image", disable=None, delay=2, leave=False)
            done = _write_csv(_predictions(run, bar, top), top, csv_path)
    if done < len(entries):
        raise UserError(f"{len(entries) - done} of {len(entries)} files could not be read")


def _classifier(path: Path, device: str) -> Classifier | FileClassifier:
    if is_model_file(path):
        saved = FileClassifier(path, device)
        if saved.model.classes is None:
            warn("this file has no class names, so it gives the outputs' numbers")
        return saved
    run = load_run(path, device)
    if run.trained_on is None:
        warn("this run has no class names, so it gives places in its sorted class folders")
    return run


def image_entries(path: Path, stack: ExitStack) -> list[Entry]:
    """A named file is tried whatever its suffix; in folders and archives only images count."""
    entries = stack.enter_context(listing(path))
    if path.is_dir() or is_archive(path.name):
        entries = [e for e in entries if e.path.suffix.lower() in SUFFIXES + UNREAD_SUFFIXES]
    if not entries:
        raise UserError(f"{path} holds no images ({', '.join(SUFFIXES)})")
    return sorted(entries, key=lambda entry: entry.position)


def _predictions(
    run: Classifier | FileClassifier, entries: Iterable[Entry], top: int
) -> Iterator[Prediction]:
    for entry in entries:
        try:
            values, indices = run.predict(entry)[0].topk(top)
        except UserError as error:
            warn(str(error))
            continue
        names = [run.classes[index] for index in indices.tolist()]
        yield entry, list(zip(names, values.tolist(), strict=True))


def _print(predictions: Iterator[Prediction], entries: list[Entry]) -> int:
    width, done = max(len(_printable(str(entry))) for entry in entries), 0
    for entry, best in predictions:
        shown = ", ".join(f"{_printable(name)} {share:.1%}" for name, share in best)
        print(f"{_printable(str(entry)):{width}}  {shown}", flush=True)
        done += 1
    return done


def _write_csv(predictions: Iterator[Prediction], top: int, path: Path) -> int:
    ranks = ["", *(f"_{rank}" for rank in range(2, top + 1))]
    header = ["file", *(column + rank for rank in ranks for column in ("class", "probability"))]
    rows = [
        [str(entry), *(cell for name, share in best for cell in (name, f"{share:.6f}"))]
        for entry, best in predictions
    ]
    if rows:  # with none, an earlier file stays
        text = io.StringIO()
        csv.writer(text).writerows(map(csv_text, row) for row in [header, *rows])
        with atomic_file(path) as file:
            file.write(text.getvalue().encode(errors="backslashreplace"))
        print(f"Wrote {len(rows)} prediction{'s' * (len(rows) != 1)} to {path}")
    return len(rows)


def _printable(text: str) -> str:
    """A file's name may hold line breaks, or bytes of another encoding."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def warn(text: str) -> None:
    tqdm.write(f"alsh: {_printable(text)}", file=sys.stderr)
