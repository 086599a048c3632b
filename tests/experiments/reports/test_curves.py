import numpy as np
import pytest

from alsh.experiments.errors import UserError
from alsh.experiments.reports import losses
from alsh.experiments.storage import write_record

RULE = {"name": "thesis", "bits": 5}


def write_run(root, method, selector, seed, level, split="validation"):
    name = f"net-set-{method}-{seed:012}"
    config = {"model": {"name": "net"}, "data": {"name": "set"}, "selector": selector, "seed": seed}
    epochs = [{"split": split, "loss": level / n, "accuracy": 10 * level * n} for n in (1, 2)]
    curves = {"losses": [[0.5, level], [2.0, level / 2]], "epochs": epochs, "replacements": []}
    write_record(root / name / "record.json", {"name": name, "config": config, **curves})


def test_seeds_make_a_band_round_their_mean_in_each_panel(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(
        losses.Output, "figure", lambda _, name, figure, title: figures.append(figure)
    )
    for seed, level in enumerate((1.0, 2.0, 6.0)):
        write_run(tmp_path, "thesis", RULE, seed, level)
    write_run(tmp_path, "author-april", RULE | {"scale_filters": False}, 0, 4.0)
    losses.plot_loss(tmp_path, ["net"], 0, tmp_path / "loss", list(losses.METRICS))
    ends = ([3, 1.5], (0.5, 6)), ([3, 1.5], (0.5, 6)), ([30, 60], (10, 120))
    for panel, (mean, band) in zip(figures[0].axes, ends, strict=True):
        lines = dict(zip(*reversed(panel.get_legend_handles_labels()), strict=True))
        assert set(lines) == {"thesis (seeds 0, 1, 2)", "author-april"}
        np.testing.assert_allclose(lines["thesis (seeds 0, 1, 2)"].get_ydata(), mean)
        (heights,) = (area.get_paths()[0].vertices[:, 1] for area in panel.collections)
        assert (heights.min(), heights.max()) == band


def test_training_images_are_not_drawn_as_validation(tmp_path):
    write_run(tmp_path, "thesis", RULE, 0, 1.0, split="train")
    with pytest.raises(UserError, match="held out no validation images"):
        losses.plot_loss(tmp_path, [], 0, tmp_path / "loss", ["validation-accuracy"])
