"""Error of the Gram matrix from random features, for the Gaussian and angular kernels."""

import math
from functools import partial
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from tqdm import tqdm

from alsh.experiments.data.tabular import read_rows
from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, legend_below, named, panels, plain_ticks, style
from alsh.experiments.reports.tables import Table
from alsh.hashing import AngularFeatures, GaussianFeatures


class Settings(TypedDict):
    dataset: str
    projections: list[str]
    sigma: float
    counts: list[int]
    runs: int


class Conditions(Settings):
    rows: int


class Point(TypedDict):
    kernel: str
    projection: str
    count: int
    errors: list[float]


class Record(TypedDict):
    settings: Conditions
    points: list[Point]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("kernel-approximation")
    x = _usps(setup) if settings["dataset"] == "usps" else _digits_like_usps(setup)
    unit, sigma = F.normalize(x.double()), settings["sigma"]
    kernels: dict[str, Any] = {
        "gaussian": (
            torch.exp(-(torch.cdist(x, x) ** 2) / (2 * sigma**2)),
            partial(GaussianFeatures, sigma=sigma),
        ),
        "angular": ((1 - (unit @ unit.T).clamp(-1, 1).acos() / math.pi).float(), AngularFeatures),
    }
    points: list[Point] = []
    for kernel, (gram, make) in kernels.items():
        for name in tqdm(settings["projections"], kernel, unit="projection", disable=None):
            for count in settings["counts"]:
                errors = []
                for run in range(settings["runs"]):
                    z = make(x.shape[1], count, projection=name, seed=setup.cfg.seed + run)(x)
                    errors.append(
                        round(float(torch.addmm(gram, z, z.T, alpha=-1).norm() / gram.norm()), 5)
                    )
                points.append(
                    {"kernel": kernel, "projection": name, "count": count, "errors": errors}
                )
    return {"settings": {**settings, "rows": len(x)}, "points": points}


def _usps(setup: StudySetup) -> Tensor:
    path = setup.data_file("usps.t", "zip.test", "usps-test.txt")
    if path is None:
        raise UserError(
            "the USPS test set was not found: put usps.t (from the LIBSVM data sets) or zip.test, "
            "compressed or not, in the data folder"
        )
    features = read_rows(path, "first").features
    if features.shape[1] != 256:
        raise UserError(f"{path} is not USPS: it has {features.shape[1]} features, not 256")
    return torch.from_numpy(features)


def _digits_like_usps(setup: StudySetup) -> Tensor:
    images = (
        torch.tensor(setup.images("digits", 28).test.images[::2]).permute(0, 3, 1, 2) / 127.5 - 1
    )
    return F.interpolate(images[..., 4:24, 4:24], 16, mode="area").flatten(1)


def report(record: Record, out: Output) -> None:
    settings = record["settings"]
    note = (
        f"Relative Frobenius error on {settings['rows']} images ({named(settings['dataset'])}), by the "
        f"number of projections; means of {settings['runs']} runs, sigma = {settings['sigma']}. "
        "Morvan et al. publish this as plots, with no values."
    )
    table = Table("kernel-approximation", "Gram-matrix error", ["kernel", "projection"], [note])
    figure, axes = panels(1, 2)
    for panel, kernel in zip(axes, ("gaussian", "angular"), strict=True):
        for index, name in enumerate(settings["projections"]):
            points = [
                p for p in record["points"] if (p["kernel"], p["projection"]) == (kernel, name)
            ]
            errors = {str(p["count"]): float(np.mean(p["errors"])) for p in points}
            table.add([kernel, name], {**errors})
            panel.loglog(settings["counts"], list(errors.values()), label=name, **style(index))
        panel.set(xlabel="Projections", ylabel="Relative Frobenius error", title=f"{kernel} kernel")
        plain_ticks(panel, settings["counts"])
    most = str(max(settings["counts"]))
    out.table(table, " ".join(_finding(table, kernel, most) for kernel in ("gaussian", "angular")))
    legend_below(figure, 3)
    out.figure("kernel-approximation", figure, f"Random features on {named(settings['dataset'])}")


def _finding(table: Table, kernel: str, count: str) -> str:
    errors = {name: float(str(row[count])) for (k, name), row in table.rows.items() if k == kernel}
    best, worst = (pick(errors, key=errors.__getitem__) for pick in (min, max))
    return (
        f"With {count} projections, {best} gives the {kernel} kernel with the least error, "
        f"{errors[best]:.1%}, and {worst} with the most, {errors[worst]:.1%}."
    )
