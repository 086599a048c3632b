"""`alsh accelerate`: from a run or a named classifier and a folder of photos to one fast file."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import alsh
from alsh._base.checks import check_int, check_real
from alsh.acceleration.transforms import preprocessing_of
from alsh.experiments.benchmark.timing import threads
from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError
from alsh.experiments.saved_runs.named_models import NamedModel, named_model
from alsh.experiments.saved_runs.named_models import Prepare as Prepare
from alsh.experiments.saved_runs.prediction import image_entries, warn
from alsh.experiments.settings import settings_checked
from alsh.runtime import container


def accelerate_model(
    name: str,
    photos: Path,
    out: Path,
    weights: Path | None,
    agreement: float,
    limit: int,
    thread_count: int,
    integers: bool = True,
    class_agreement: Sequence[str] = (),
    tolerance: float | None = None,
    max_mb: float | None = None,
) -> None:
    """`class_agreement` holds one share for every class, or any number of NAME=SHARE."""
    with settings_checked():
        check_real("--agreement", agreement, 0, 1, "(]")
        check_int("--images", limit, 1)
        check_int("--threads", thread_count, 1)
        for flag, value in (("--tolerance", tolerance), ("--max-mb", max_mb)):
            if value is not None:
                check_real(flag, value, 0)
    if tolerance is not None and class_agreement:
        raise UserError("--tolerance is for quantities, which have no --class-agreement")
    if out.is_dir() or not os.access(out.parent, os.W_OK):
        raise UserError(
            f"--out must be a file in a folder that exists and can be written, not {out}"
        )
    if out.exists() and not _is_ours(out):
        raise UserError(f"{out} exists, and is not an accelerated model; choose another --out")
    named = named_model(name, weights)
    options: dict[str, Any] = {"integers": integers, "max_bytes": max_mb and 1e6 * max_mb}
    if tolerance is None:
        bounds = _class_bounds(class_agreement, named.classes or [])
        options |= {"classes": named.classes, "class_agreement": bounds}
    else:
        options |= {"metric": "regression", "tolerance": tolerance}
    preprocessing = _storable(named)
    with ExitStack() as stack, threads(thread_count), settings_checked():
        entries = image_entries(photos.expanduser(), stack)
        chosen = sorted(np.random.default_rng(0).permutation(len(entries))[:limit])
        images = _readable([entries[i] for i in chosen], named.prepare)
        fast = alsh.accelerate(named.model, images, agreement, **options)
    with warnings.catch_warnings(record=True, action="always") as needs_class:
        alsh.save(fast, out, preprocessing=preprocessing)
    for warning in needs_class:
        warn(str(warning.message))
    print(f"{fast.report}\n\nWrote {out}. To use it:")
    print(f"    fast = alsh.load({str(out)!r}{f', {named.source}' * bool(needs_class)})")


def _class_bounds(words: Sequence[str], names: list[str]) -> Any:
    bounds: dict[int | str, float] = {}
    for word in words:
        name, has_name, share = word.rpartition("=")
        try:
            bound = float(share)
        except ValueError:
            bound = None
        if bound is None or not (has_name or len(words) == 1):
            raise UserError(
                f"--class-agreement takes one SHARE for every class, or NAME=SHARE for some, not {word}"
            )
        if not has_name:
            return bound
        bounds[int(name) if name.isdecimal() and name not in names else name] = bound
    return bounds or None


def _storable(named: NamedModel) -> Any:
    """The model's preprocessing, unless a file cannot hold it."""
    cause = (
        "a file cannot hold this run's preprocessing, which resizes twice or changes the channels"
    )
    try:
        if named.preprocessing is not None:
            return preprocessing_of(named.preprocessing)
    except ValueError as error:
        cause = str(error)
    warn(f"the file takes preprocessed images only, because {cause}")
    return None


def _is_ours(path: Path) -> bool:
    try:
        return (
            container.is_ours(path)
            or torch.load(path, weights_only=True, mmap=True)["kind"] == "accelerated model"
        )
    except Exception:  # any file can be named
        return False


def _readable(entries: list[Entry], prepare: Prepare) -> Iterator[Tensor]:
    for entry in entries:
        try:
            yield prepare(entry)
        except UserError as error:
            warn(f"{error}; going on without it")
