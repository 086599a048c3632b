import pandas as pd
import pytest

from alsh.experiments.reports import sweep
from alsh.experiments.reports.losses import plot_loss
from alsh.experiments.storage import write_record


def job(bits, seed, accuracy):
    return {
        "settings": {"selector.bits": bits, "seed": str(seed)},
        **{"run": f"r{bits}{seed}", "accuracy": accuracy, "images": 200, "macs": 1e6},
        **{"dense_run": f"d{seed}", "dense_accuracy": 90 + seed},
        **{"seconds": [1.0], "dense_seconds": [2.0]},
    }


def test_settings_are_ranked_by_their_mean_and_each_baseline_is_drawn(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(sweep, "legend_below", lambda figure, _: figures.append(figure))
    lost = {"settings": {"selector.bits": "5", "seed": "2"}, "error": "did not finish"}
    jobs = [job("4", 0, 88.0), job("4", 1, 60.0), job("5", 0, 80.0), job("5", 1, 78.0), lost]
    ranking, singles = sweep.sweep_output(jobs, tmp_path).tables
    assert list(ranking.rows) == [("1", "5"), ("2", "4"), ("failed 1", "5")]
    best = ranking.rows["1", "5"]
    assert (best["accuracy (%)"], best["drop (points)"], best["seeds"]) == (79, 11.5, 2)
    assert best["deviation"] == pytest.approx(2**0.5)
    assert "on 200 images" in ranking.notes[0] and "(seed=2)" in ranking.notes[-1]
    assert next(iter(singles.rows)) == ("1", "4", "0")
    stars = [line.get_ydata()[0] for line in figures[0].axes[0].lines if line.get_marker() == "*"]
    assert stars == [90, 91]
    tidy = pd.read_csv(tmp_path / "sweep.csv").set_index(["selector.bits", "seed"])
    accuracies = tidy["accuracy (%)"].dropna().to_dict()
    assert accuracies == {(4, 0): 88, (4, 1): 60, (5, 0): 80, (5, 1): 78}
    assert tidy["error"].dropna().to_dict() == {(5, 2): "did not finish"}
    assert (tmp_path / "sweep-ranking.csv").read_text() == ranking.csv()


@pytest.mark.parametrize("weight", [0, 0.7])
def test_plot_loss_says_when_the_loss_includes_distillation(weight, tmp_path, capsys):
    record = {"name": "a", "config": {"retrain": {"distillation": weight}}, "replacements": []}
    write_record(tmp_path / "a/record.json", record | {"losses": [[0.5, 2.0], [1.0, 1.0]]})
    plot_loss(tmp_path, [], 0, tmp_path / "loss")
    assert ("distillation, with weight 0.7" in capsys.readouterr().out) == bool(weight)
