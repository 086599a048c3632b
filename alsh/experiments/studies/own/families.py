"""Hash families for the convolution: bucket balance, and recall of the true top filters."""

from collections import defaultdict
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

import alsh
from alsh.experiments.benchmark.trained import inputs_from
from alsh.experiments.config.usage import DENSE
from alsh.experiments.evaluation import BATCH_SIZE, bucket_counts
from alsh.experiments.harness.setup import StudySetup
from alsh.experiments.models import convolution_names
from alsh.experiments.reports.output import Output, named
from alsh.experiments.reports.tables import Table
from alsh.hashing.mips import TRANSFORMS
from alsh.nn.compact import as_mask
from alsh.nn.selectors.base import top_filters
from alsh.nn.selectors.fitted import strength
from alsh.nn.selectors.voting import VotingSelector


class Settings(TypedDict):
    batches: int
    multiprobe: list[int]


class Row(TypedDict):
    selector: str
    family: str
    multiprobe: int
    filter_balance: float
    patch_balance: float
    recall: float
    chance: float


class Record(TypedDict):
    settings: Settings
    cell: list[str]  # model, data set
    rows: list[Row]


@torch.no_grad()
def measure(setup: StudySetup) -> Record:
    settings: Settings = setup.settings("families")
    job = setup.only(*DENSE, "schedule.equalize").pipeline()
    with torch.enable_grad():
        dense = job.dense_model()
    inputs: dict[nn.Conv2d, list[Tensor]] = defaultdict(list)
    for name in convolution_names(dense)[1:]:
        dense.get_submodule(name).register_forward_pre_hook(
            lambda conv, args: inputs[conv].append(args[0])
        )
    for x in inputs_from(job.task.test, BATCH_SIZE, settings["batches"]):
        dense(x)
    rows: list[Row] = []
    for selector in ("thesis", "vote"):
        for family in TRANSFORMS:
            for multiprobe in settings["multiprobe"]:
                samples = []
                for conv, batches in inputs.items():
                    conv._forward_pre_hooks.clear()
                    for draw, x in enumerate(batches):
                        layer = alsh.ALSHConv2d.from_conv(
                            conv,
                            selector,
                            family=family,
                            multiprobe=multiprobe,
                            seed=setup.cfg.seed + draw,
                        )
                        samples.append(_judge(layer, conv, x))
                means: Any = {
                    key: float(np.nanmean([s[key] for s in samples])) for key in samples[0]
                }
                rows.append(
                    {"selector": selector, "family": family, "multiprobe": multiprobe} | means
                )
    return {"settings": settings, "cell": [job.spec.name, job.cfg.data.name], "rows": rows}


def _judge(layer: alsh.ALSHConv2d, conv: nn.Conv2d, x: Tensor) -> dict[str, float]:
    layer(x)
    active, votes = layer.active_mask, bucket_counts(layer, x)
    assert active is not None and votes is not None and isinstance(layer.selector, VotingSelector)
    quarter = max(1, conv.out_channels // 4)
    true_top = as_mask(top_filters(strength(conv(x)), quarter), conv.out_channels)
    return {
        "filter_balance": _balance(F.one_hot(layer.selector.filter_codes, votes.shape[1]).sum(1)),
        "patch_balance": _balance(votes),
        "recall": float((active & true_top).sum() / true_top.sum()),
        "chance": float(active.float().mean()),
    }


def _balance(counts: Tensor) -> float:
    """Entropy over buckets as a share of the largest possible, averaged over tables."""
    entropy = torch.special.entr(counts / counts.sum(1, keepdim=True)).sum(1).mean()
    return float(entropy / np.log(counts.shape[1]))


def report(record: Record, out: Output) -> None:
    notes = [
        f"The trained dense {named(*record['cell'])}: means over all layers but the first, and over "
        f"{record['settings']['batches']} test batches of 64, each with new hash functions.",
        "Balance is the entropy over a table's buckets, as a share of an even spread's. Recall is "
        "the share of each image's strongest quarter of filters that runs; chance is the share of "
        "all filters that runs.",
    ]
    table = Table(
        "families", "Hash families for the convolution", ["selector", "family", "multiprobe"], notes
    )
    table.show(
        {
            "filter balance": "filter balance",
            "patch balance": "patch balance",
            "recall (%)": "recall (%)",
            "chance (%)": "chance (%)",
        }
    )
    for row in record["rows"]:
        table.add(
            [row["selector"], row["family"], row["multiprobe"]],
            {
                "filter balance": row["filter_balance"],
                "patch balance": row["patch_balance"],
                "recall (%)": 100 * row["recall"],
                "chance (%)": 100 * row["chance"],
                "above chance (points)": 100 * (row["recall"] - row["chance"]),
            },
        )
    best = max(record["rows"], key=lambda row: row["recall"] - row["chance"])
    out.table(
        table,
        f"The hash that does best against chance, {best['family']} under {best['selector']}, runs "
        f"{best['recall']:.1%} of an image's strongest filters. As many filters drawn at random would "
        f"hold {best['chance']:.1%}.",
    )
