"""Collision probability of one cross-polytope hash against distance on the sphere."""

from itertools import pairwise
from typing import TypedDict

import torch
from torch.nn import functional as F

from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.reports.output import Output, legend_below, panels, style
from alsh.experiments.reports.tables import Table
from alsh.hashing import CrossPolytopeHash

_EDGES = (0, 0.2, 0.4, 0.6, 0.8, 1.2, 2**0.5)  # the paper's intervals


class Settings(TypedDict):
    projections: list[str]
    features: int
    dimension: int
    runs: int
    pairs: int


class Record(TypedDict):
    settings: Settings
    edges: list[float]
    curves: dict[str, list[float]]


def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("cross-polytope")
    n, m, runs = settings["features"], settings["dimension"], settings["runs"]
    generator = torch.Generator().manual_seed(setup.cfg.seed)
    low, high = torch.tensor(list(pairwise(_EDGES))).T[:, :, None]
    hits = {name: torch.zeros(len(low)) for name in settings["projections"]}
    for run in range(runs):
        distance = low + (high - low) * torch.rand(
            len(low), settings["pairs"] // runs, generator=generator
        )
        angle = 2 * torch.asin(distance / 2)[..., None]
        p, other = F.normalize(torch.randn(2, *distance.shape, n, generator=generator), dim=-1)
        across = F.normalize(other - (other * p).sum(-1, keepdim=True) * p, dim=-1)
        pairs = torch.stack([p, p * angle.cos() + across * angle.sin()])
        for name, total in hits.items():
            family = CrossPolytopeHash(
                n, 1, 1, dimension=m, projection=name, seed=setup.cfg.seed + run
            )
            first, second = family.hashes(family.projection(pairs)).flatten(2)
            total += (first == second).float().mean(1) / runs
    grid = low + (high - low) * (torch.arange(10) + 0.5) / 10
    theory = CrossPolytopeHash.collision_probability(2 * torch.asin(grid / 2), m).mean(1)
    curves = {"gaussian, by quadrature": theory} | hits
    return {
        "settings": settings,
        "edges": [*_EDGES],
        "curves": {name: p.tolist() for name, p in curves.items()},
    }


def report(record: Record, out: Output) -> None:
    note = (
        "n = {features}, m = {dimension}, one hash. Each interval has {pairs} pairs in all, spread "
        "over {runs} draws of the projection. Morvan et al. publish this as a plot, with no values."
    ).format(**record["settings"])
    table = Table("cross-polytope", "Collision probability by distance", ["projection"], [note])
    intervals = list(pairwise(record["edges"]))
    table.headings = {f"{a:.1f} to {b:.1f}": f"{a:.1f}-{b:.1f}" for a, b in intervals}
    figure, (panel,) = panels(1, 1, width=7, height=4.2)
    for index, (name, curve) in enumerate(record["curves"].items()):
        table.add(
            [name], {f"{a:.1f} to {b:.1f}": p for (a, b), p in zip(intervals, curve, strict=True)}
        )
        panel.plot(
            [(a + b) / 2 for a, b in intervals], curve, label=name, linewidth=1, **style(index)
        )
    panel.set(
        xlabel="Distance on the unit sphere (middle of the interval)",
        ylabel="Collision probability",
    )
    theory, *measured = record["curves"].values()
    gap = max(abs(p - q) for curve in measured for p, q in zip(curve, theory, strict=True))
    out.table(
        table,
        f"Every projection is within {gap:.3f} of a Gaussian one's collision probability in theory.",
    )
    legend_below(figure, 3)
    out.figure("cross-polytope", figure, "Cross-polytope LSH with structured projections")
