"""Error of the Gram matrix from random features, for the Gaussian and angular kernels."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from tqdm import tqdm

from alsh.experiments.data.tabular import read_rows
from alsh.experiments.errors import UserError
from alsh.experiments.studies.setup import Setup
from alsh.hashing import AngularFeatures, GaussianFeatures


def measure(setup: Setup) -> dict[str, Any]:
    settings = setup.settings("kernel-approximation")
    x = _usps(setup) if settings["dataset"] == "usps" else _digits_like_usps(setup)
    unit, sigma = F.normalize(x.double()), settings["sigma"]
    kernels: dict[str, Any] = {
        "gaussian": (
            torch.exp(-(torch.cdist(x, x) ** 2) / (2 * sigma**2)),
            partial(GaussianFeatures, sigma=sigma),
        ),
        "angular": ((1 - (unit @ unit.T).clamp(-1, 1).acos() / math.pi).float(), AngularFeatures),
    }
    points = []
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
    return {"settings": settings | {"rows": len(x)}, "points": points}


def _usps(setup: Setup) -> Tensor:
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


def _digits_like_usps(setup: Setup) -> Tensor:
    images = (
        torch.tensor(setup.images("digits", 28).test.images[::2]).permute(0, 3, 1, 2) / 127.5 - 1
    )
    return F.interpolate(images[..., 4:24, 4:24], 16, mode="area").flatten(1)
