"""Training and evaluating one model."""

from collections.abc import Sequence
from pathlib import Path

from alsh.experiments.config import load_config
from alsh.experiments.data.load import load_images
from alsh.experiments.errors import UserError
from alsh.experiments.evaluation import evaluate
from alsh.experiments.models import ModelSpec
from alsh.experiments.training import distributed
from alsh.experiments.training.estimate import print_estimate
from alsh.experiments.training.pipeline import TrainingJob, task_for
from alsh.experiments.training.saved import load_model
from alsh.experiments.training.tracking import report_to_sweep


def train(overrides: Sequence[str], baseline_only: bool) -> None:
    job = TrainingJob(load_config(overrides))
    print_estimate([job], baseline_only)
    with report_to_sweep(job.wandb, Path(job.cfg.paths.runs)) as report:
        runs = [job.train_baseline(), *([] if baseline_only else [job.train_replacement()])]
        for run in runs if distributed.rank() == 0 else []:
            last = run.read_record()["epochs"][-1]
            print(f"{last['split']} accuracy {last['accuracy']:.2f}%: {run.model_path}")
            if run is runs[-1]:
                report({f"{last['split']}/accuracy": last["accuracy"]})


def evaluate_saved(path: Path, root: str | None, batch_size: int, device: str) -> None:
    if batch_size < 1:
        raise UserError(f"--batch-size must be at least 1, not {batch_size}")
    model, config = load_model(path / "model.pt" if path.is_dir() else path)
    spec, data = ModelSpec(**config["model"]), config["data"]
    task = task_for(load_images(data["name"], root, spec.size, may_download=True), data, spec)
    if task.classes != data["classes"]:
        raise UserError(f"the model has {data['classes']} classes, and the data has {task.classes}")
    if task.digest != data["digest"]:
        print("This data differs, in content or in order, from what the model was trained with.")
    scores = evaluate(model.to(distributed.pick_device(device)), task.test, batch_size)
    print(f"test accuracy {scores.accuracy:.2f}% on {len(task.test)} images at batch {batch_size}")
    for name, share in scores.kept.items():
        print(f"  {name}: {100 * share:.0f}% of the filters")
