"""The thesis's claims in a few lines: as published, as just measured, and as committed."""

import csv
from pathlib import Path
from typing import NamedTuple

from alsh.experiments.reports.tables import NAMES, Table, listed, published

_COMMITTED = Path(__file__).resolve().parents[3] / "results"  # only a checkout has it
_LONGER_PROFILES = ("long", "cpu")  # the first that has a cell gives it
_RULES = {"thesis": "as printed", "author-march": "as coded"}


class Claim(NamedTuple):
    text: str
    table: str
    labels: dict[str, str]
    metric: str
    published: float


def claims() -> list[Claim]:
    found, papers = [], published()
    for model, trials in papers["table-5.1"]["values"]["cifar10"].items():
        gain = trials["mean"]["dense (s)"] / trials["mean"]["thesis (s)"]
        text, labels = f"{NAMES[model]} is faster (x)", {"model": model, "trial": "mean"}
        found.append(Claim(text, "table-5.1", labels, "speed-up, algorithm 4 (x)", gain))
    text = "VGG-11 on one core, sharing the active set (x)"
    labels = {"model": "vgg11", "threads": "1", "layers replaced": "7"}
    gain = papers["figure-5.4"]["speed-up (x)"]
    found.append(Claim(text, "layer-time", labels, "speed-up, algorithm 6 (x)", gain))
    for table, depth in (("table-5.3", "top layer"), ("table-5.4", "deep")):
        for model, methods in papers[table]["values"]["cifar10"].items():
            for method, rule in _RULES.items():
                text = f"{NAMES[model]} loses little: {depth}, {rule} (points)"
                labels, drop = (
                    {"model": model, "method": method},
                    methods["thesis"]["drop (points)"],
                )
                found.append(Claim(text, table, labels, "drop (points)", drop))
    ratio = papers["bucket-ratios"]["values"]["relu"]["conv 1"]
    text = "Buckets are uneven with ReLU (deviation / maximum)"
    return [*found, Claim(text, "bucket-ratios", {"activation": "relu"}, "conv 1", ratio)]


def claims_text(tables: list[Table], profile: str, committed: Path = _COMMITTED) -> str:
    """Empty unless `tables` bear on more than one table of claims."""
    now = {table.name: table.csv() for table in tables}
    if len({claim.table for claim in claims()} & set(now)) < 2:
        return ""
    others = [name for name in _LONGER_PROFILES if name != profile]
    summary = Table("claims", "The thesis's claims", ["claim"], decimals=2)
    datasets = set()
    for claim in claims():
        if not (row := _row(now.get(claim.table, ""), claim)):
            continue
        datasets |= {NAMES.get(row["dataset"], row["dataset"])} if "dataset" in row else set()
        values = {"published": float(claim.published), "measured now": float(row["measured"])}
        summary.add([claim.text], {**values, **_longer_run(claim, committed, others)})
    if not summary.rows:
        return ""
    summary.notes = [
        f"Measured now: the profile {profile}, on {listed(sorted(datasets))}. Published: CIFAR-10, "
        "and MNIST for the buckets. 'As coded' is the rule in the author's code of March 2019."
    ]
    if any("committed" in row for row in summary.rows.values()):
        summary.notes.append(
            "Committed: not measured now, but read from the repository's results/PROFILE, with the "
            "profile in parentheses. Those runs are longer, and on the published data."
        )
    return summary.markdown()


def _longer_run(claim: Claim, committed: Path, profiles: list[str]) -> dict[str, str]:
    for profile in profiles:
        path = committed / profile / f"{claim.table}.csv"
        if path.exists() and (row := _row(path.read_text(), claim, dataset="cifar10")):
            return {"committed": f"{float(row['measured']):.2f} ({profile})"}
    return {}


def _row(text: str, claim: Claim, **more: str) -> dict[str, str] | None:
    """The first measured one of a table's CSV. A label that the table lacks does not count."""
    wanted = {**claim.labels, **more, "metric": claim.metric}
    for row in csv.DictReader(text.splitlines()):
        if all(row.get(k, v) == v for k, v in wanted.items()) and row["measured"] != "not run":
            return row
    return None
