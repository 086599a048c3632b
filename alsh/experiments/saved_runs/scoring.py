"""`alsh evaluate`: a saved run's accuracy on a test split, or on a whole folder of class folders."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from alsh.experiments.data.batches import Examples, shuffled
from alsh.experiments.data.folders import check_labelled, read_classes, stored_side
from alsh.experiments.data.images import Classes, Split, digest_of, held_out
from alsh.experiments.data.load import DEFAULT_ROOT, NothingFound, class_folders, load_images
from alsh.experiments.errors import UserError
from alsh.experiments.evaluation import evaluate
from alsh.experiments.saved_runs.classifier import Classifier, load_run
from alsh.experiments.saved_runs.confusion import confusion_csv, confusion_text
from alsh.experiments.storage import write_text

_NAMES_SHOWN = 20


def evaluate_saved(
    path: Path, root: str | None, batch_size: int, device: str, csv: Path | None = None
) -> None:
    if batch_size < 1:
        raise UserError(f"--batch-size must be at least 1, not {batch_size}")
    run = load_run(path, device)
    confusion = _score(run, root, batch_size)
    print(confusion_text(confusion, run.classes))
    if csv is not None:
        write_text(csv.expanduser(), confusion_csv(confusion, run.classes))


def _score(run: Classifier, root: str | None, batch_size: int) -> Tensor:
    """Prints the accuracy, and returns the confusion matrix."""
    kind = run.config["data"]["name"]
    if root is None:
        return _score_test_split(run, kind, _training_root(run), batch_size)
    kind = "mnist" if kind == "digits" else kind  # the bundled digits are a sample of it
    with class_folders(Path(root).expanduser(), kind) as found:
        if found and found.class_folders:
            train, test = found.class_folders
            for note in found.notes:
                print(note)
            if not test or not set(test) <= set(train) or len(train) < 2:
                return _score_folders(run, test or train, Path(root).expanduser(), batch_size)
            kind = found.kind
    return _score_test_split(run, kind, root, batch_size)


def _training_root(run: Classifier) -> str | None:
    root = run.trained_on.root if run.trained_on else None
    if root is not None and Path(root).exists():
        return root
    if run.config["data"]["name"] == "folder" and not DEFAULT_ROOT.exists():
        known = f"{root} is gone" if root else "this run does not say where its images are"
        raise UserError(f"{known}; name the images with --data FOLDER")
    return None


def _score_test_split(run: Classifier, kind: str, root: str | None, batch_size: int) -> Tensor:
    data = run.config["data"]
    try:
        images = load_images(kind, root, run.preprocessing.size, may_download=True)
    except NothingFound as error:
        if root is not None and not Path(root).expanduser().exists():
            raise
        raise UserError(
            f"{error}. Scoring needs a folder for each class; `alsh predict` takes loose images."
        ) from error
    counts = np.bincount(images.test.labels, minlength=images.classes)
    outputs = _match_classes(run, images.class_names, counts.tolist())
    if images.digest != data["digest"]:
        print("This data differs, in content or in order, from what the model was trained with.")
    examples = _known_examples(run, images.test, outputs).head(data["limit"])
    return _print_scores("test accuracy", run, examples, batch_size)


def _score_folders(run: Classifier, classes: Classes, root: Path, batch_size: int) -> Tensor:
    check_labelled(classes)
    names = sorted(classes)
    outputs = _match_classes(run, names, [len(classes[name]) for name in names])
    known = [name for name, output in zip(names, outputs, strict=True) if output >= 0]
    whole = read_classes(classes, known, stored_side(run.preprocessing.size), run.image_shape)
    outputs = [output for output in outputs if output >= 0]
    confusion = _print_scores("accuracy", run, _known_examples(run, whole, outputs), batch_size)
    train, test = held_out(whole.labels)
    if digest_of([(whole, train), (whole, test)]) == run.config["data"]["digest"]:
        print("The model was trained on this folder, so that flatters it. On the held-out fifth:")
        unseen = _known_examples(run, Split(whole.images[test], whole.labels[test]), outputs)
        confusion = _print_scores(
            "test accuracy", run, unseen.head(run.config["data"]["limit"]), batch_size
        )
    elif run.trained_on and run.trained_on.root == str(root.resolve()):
        print("The model was trained on an earlier state of this folder, which may flatter it.")
    return confusion


def _match_classes(run: Classifier, names: list[str], counts: list[int]) -> list[int]:
    """The model's output for each of the data's classes, or -1. Prints the classes that differ."""
    if run.trained_on is None:
        if len(names) != len(run.classes):
            raise UserError(
                f"the model has {len(run.classes)} classes, and the data has {len(names)}. This run "
                "has no class names to match by; repeating its train command adds them at once."
            )
        print("This run has no class names, so the classes are matched in sorted order.")
        return list(range(len(names)))
    outputs = [_index(name, run.classes) for name in names]
    new = [i for i, output in enumerate(outputs) if output < 0]
    scored = {output for output, count in zip(outputs, counts, strict=True) if count}
    if not scored - {-1}:
        raise UserError(
            f"the data's classes ({_listed(names)}) are none of the model's ({_listed(run.classes)})"
        )
    if new:
        print(
            f"New to the model, so not scored ({_images(sum(counts[i] for i in new))}): "
            f"{_listed([names[i] for i in new])}"
        )
    if missing := [name for i, name in enumerate(run.classes) if i not in scored]:
        print(f"Missing from the data: {_listed(missing)}")
    return outputs


def _index(name: str, classes: list[str]) -> int:
    """File systems differ in how they keep accents and case, so an only near match counts."""
    if name in classes:
        return classes.index(name)
    near = [i for i, other in enumerate(classes) if _folded(other) == _folded(name)]
    return near[0] if len(near) == 1 else -1


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def _known_examples(run: Classifier, split: Split, outputs: list[int]) -> Examples:
    labels = np.array(outputs, np.int64)[split.labels]
    examples = shuffled(Split(split.images, labels), run.preprocessing)
    return replace(examples, rows=examples.rows[labels[examples.rows] >= 0])


def _print_scores(title: str, run: Classifier, examples: Examples, batch_size: int) -> Tensor:
    confusion = torch.zeros(len(run.classes), len(run.classes), dtype=torch.long)
    scores = evaluate(run.model, examples, batch_size, confusion)
    print(f"{title} {scores.accuracy:.2f}% on {_images(len(examples))} at batch {batch_size}")
    for name, share in scores.kept.items():
        print(f"  {name}: {100 * share:.0f}% of the filters")
    return confusion


def _images(count: int) -> str:
    return f"{count} image{'s' * (count != 1)}"


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
