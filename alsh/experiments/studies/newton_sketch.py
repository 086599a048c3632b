"""Newton sketch against exact Newton on generated logistic regression problems."""

from functools import partial
from typing import Any

import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn import functional as F

from alsh.experiments.studies.setup import Setup
from alsh.experiments.timing import interleaved, threads
from alsh.hashing import make_projection, newton_sketch
from alsh.hashing.newton import logistic_hessian

PACKAGES = ("scikit-learn",)
_L2 = 1.0


def measure(setup: Setup) -> dict[str, Any]:
    settings, seed = setup.settings("newton-sketch"), setup.cfg.seed
    rows, factor = settings["rows"], settings["sketch_factor"]
    x, y = _problem(rows, settings["features"], seed)
    reference = LogisticRegression(
        C=1 / _L2, fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    best = torch.from_numpy(reference.fit(x.numpy(), y.numpy()).coef_[0])
    runs = {}
    for name in ["exact", *settings["projections"]]:
        sketch = (
            {"sketch_size": None}
            if name == "exact"
            else {"sketch_size": factor * x.shape[1], "projection": name}
        )
        result = newton_sketch(x, y, l2=_L2, seed=seed, **sketch)
        distance = float((result.weights - best).norm() / best.norm())
        runs[name] = {"losses": result.losses, "converged": result.converged, "distance": distance}
    timings = []
    for features in settings["timed_features"]:
        data = _problem(rows, features, seed)[0].float()
        candidates = {"exact": partial(logistic_hessian, data)} | {
            name: partial(
                logistic_hessian, data, sketch=make_projection(name, rows, factor * features, seed)
            )
            for name in settings["projections"]
        }
        with threads(1):
            seconds = interleaved(candidates, torch.zeros(settings["rounds"] + 1, features))
        timings.append({"features": features, "seconds": seconds})
    optimum = float(F.softplus(-y * (x @ best)).sum() + _L2 / 2 * best @ best)
    return {"settings": settings, "optimum": optimum, "runs": runs, "timings": timings}


def _problem(rows: int, features: int, seed: int) -> tuple[Tensor, Tensor]:
    """Gaussian rows whose features share a common part, and labels from a logistic model."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    x = draw(rows, features) + draw(rows, 1)
    chance = torch.sigmoid(x @ draw(features) / features**0.5)
    return x, torch.where(torch.special.ndtr(draw(rows)) < chance, 1.0, -1.0).double()
