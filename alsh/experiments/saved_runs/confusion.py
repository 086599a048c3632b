"""A confusion matrix as text and as CSV, with the accuracy of each class."""

from collections.abc import Sequence

import pandas as pd
from torch import Tensor

from alsh.experiments.reports.tables import csv_text

_MOST_COLUMNS = 20


def confusion_text(counts: Tensor, names: Sequence[str]) -> str:
    """A row for each class that has images. With many classes, only its commonest mistake."""
    table = _table(counts, [f"{i} {' '.join(name.split())}" for i, name in enumerate(names)])
    table = table.set_axis([*table.columns[:2], *map(str, range(len(names)))], axis=1)
    title = "By true class; the numbered columns count the predicted classes:"
    if len(names) > _MOST_COLUMNS:
        most, rivals = counts.clone().fill_diagonal_(0)[counts.any(1)].max(1)
        mistakes = [f"{names[i]} ({n})" if n else "" for n, i in zip(most, rivals, strict=True)]
        table = table.iloc[:, :2].assign(**{"most often taken for": mistakes})
        title = "By true class; --csv FILE writes the whole confusion matrix:"
    return f"{title}\n{table.to_string(float_format='{:.1f}'.format)}"


def confusion_csv(counts: Tensor, names: Sequence[str]) -> str:
    """A row for each true class, and a column for each predicted one."""
    table = _table(counts, list(map(csv_text, names)))
    return table.to_csv(index_label="class", float_format="%.2f", lineterminator="\n")


def _table(counts: Tensor, names: list[str]) -> pd.DataFrame:
    images = counts.sum(1).numpy()
    accuracy = 100 * counts.diagonal().numpy() / images.clip(1)
    totals = pd.DataFrame({"images": images, "accuracy (%)": accuracy}, names)
    return pd.concat([totals, pd.DataFrame(counts.numpy(), names, names)], axis=1)[images > 0]
