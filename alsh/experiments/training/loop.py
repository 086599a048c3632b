"""The one training loop. Randomness is seeded per step, so a resumed run repeats an unbroken one."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from alsh._base.checks import check_int
from alsh._base.moved import old_names
from alsh.experiments.data.batches import Task
from alsh.experiments.errors import UserError
from alsh.experiments.evaluation import evaluate, on_images
from alsh.experiments.storage import read_tensors, write_tensors
from alsh.experiments.training import distributed
from alsh.experiments.training.frozen_stem import FrozenStem, RunningStem, freeze_stem
from alsh.experiments.training.recipe import OptimizerRecipe
from alsh.experiments.training.runs import Run
from alsh.experiments.training.sharing import SharingActiveSets
from alsh.experiments.training.soft_targets import SoftTargets
from alsh.experiments.training.subnormals import subnormals_as_zero
from alsh.experiments.training.tracking import Tracker

_POINTS_PER_EPOCH = 20

History = dict[str, Any]


class EpochPlan:
    """Plain training for some epochs. Subclasses change the model as training goes."""

    def __init__(self, epochs: int) -> None:
        check_int("epochs", epochs, 1)
        self.final_epochs = epochs

    def expected_epochs(self, history: History) -> int:
        return self.final_epochs

    def settled_epochs(self, history: History) -> int | None:
        """Epochs finished since the model took its last form; None if it has not yet."""
        return len(history["epochs"])

    def restore(self, model: nn.Module, history: History) -> None:
        """Give the model the form that it had when `history` was saved."""

    def start_epoch(self, model: nn.Module, history: History) -> None:
        pass

    def end_step(self, model: nn.Module) -> None:
        pass


@dataclass
class Trainer:
    """Trains one model through a plan of epochs, with checkpoints and logs."""

    model: nn.Module
    task: Task
    recipe: OptimizerRecipe
    plan: EpochPlan
    run: Run
    tracker: Tracker
    seed: int
    device: torch.device
    checkpoint_seconds: float
    teacher: nn.Module | None = None
    soft_targets: SoftTargets = field(default_factory=SoftTargets)
    history: History = field(init=False)

    def __post_init__(self) -> None:
        self.model.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.stem: FrozenStem | RunningStem | None = None
        if self.recipe.freeze_first:
            freeze = freeze_stem if self.recipe.cache_first else RunningStem
            self.stem = freeze(self.model, self.task, self.device)
        self.skipped = self.stem.depth if self.stem else 0
        self.optimizer = self.recipe.make_optimizer(self.model)
        images = min(len(self.task.train), self.recipe.epoch_images or len(self.task.train))
        self.batch_size = min(self.recipe.batch_size, images)
        if self.batch_size < distributed.world_size():
            raise UserError("batch_size must be at least the number of processes")
        self.steps = images // self.batch_size
        self.history = {"epochs": [], "losses": [], "replacements": [], "layers": {}}
        self.step = 0
        self.pending: list[float] = []

    def fit(self) -> History:
        self._resume()
        network = self.recipe.network(self.model, self.device, self.skipped)
        if distributed.world_size() > 1:
            # Replacement keeps the Parameter objects, so one wrapper serves the whole run.
            network = DistributedDataParallel(network, broadcast_buffers=False)
        hidden = True if distributed.rank() else None
        with tqdm(desc=self.run.label, initial=self.step, unit="step", disable=hidden) as bar:
            while self.plan.settled_epochs(self.history) != self.plan.final_epochs:
                bar.total = self.plan.expected_epochs(self.history) * self.steps
                self._train_epoch(network, bar)
                self._validate(bar)
                self._save()
        return self.history

    def _train_epoch(self, network: nn.Module, bar: tqdm) -> None:
        epoch, first = divmod(self.step, self.steps)
        if first == 0:
            known = len(self.history["replacements"])
            self.plan.start_epoch(self.model, self.history)
            distributed.share_buffers(self.model)
            if layers := [event["layer"] for event in self.history["replacements"][known:]]:
                values = {"epoch": epoch, "train/replaced": ", ".join(layers)}
                self.tracker.log(values, step=self.step)
        network.train()
        settled = self.plan.settled_epochs(self.history)
        order = np.random.default_rng([self.seed, epoch]).permutation(len(self.task.train))
        self.started = saved = time.monotonic()
        for index in range(first, self.steps):
            progress = None if settled is None else settled + (index + 0.5) / self.steps
            for group in self.optimizer.param_groups:
                group["lr"] = self.recipe.rate(self.step, progress, self.plan.final_epochs)
            batch = order[index * self.batch_size : (index + 1) * self.batch_size]
            self._seed_step()
            self.rows = batch[distributed.rank() :: distributed.world_size()]
            self._note_loss(self._train_step(network, *self._batch()), bar)
            if index + 1 < self.steps and time.monotonic() - saved > self.checkpoint_seconds:
                self._save()
                saved = time.monotonic()

    def _batch(self) -> tuple[Tensor, Tensor]:
        if self.stem:
            return self.stem.take(self.rows, self.device)
        return self.task.train.take(self.rows, True, self.device)

    def _seed_step(self) -> None:
        entropy = np.random.SeedSequence([self.seed, self.step, distributed.rank()])
        seed = int(entropy.generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(seed)

    @subnormals_as_zero()
    def _train_step(self, network: nn.Module, x: Tensor, y: Tensor) -> float:
        loss = self.recipe.loss(network(x).float(), y, self._taught(x))
        value = float(distributed.mean_over_ranks(loss.detach()))
        if not math.isfinite(value):
            raise self._diverged(f"the loss became {value}")
        self.optimizer.zero_grad()
        loss.backward()
        if self.recipe.clip is not None:
            nn.utils.clip_grad_norm_(self.model.parameters(), self.recipe.clip)
        self.optimizer.step()
        self.plan.end_step(self.model)
        self.step += 1
        return value

    @torch.no_grad()
    def _taught(self, x: Tensor) -> Tensor | None:
        if self.teacher is None:
            return None
        teacher = self.recipe.network(self.teacher, self.device, self.skipped)
        # The step seeds the augmentation, so with the rows it decides the images.
        return self.soft_targets.of((self.step, self.rows.tobytes()), lambda: teacher(x).float())

    def _diverged(self, cause: str) -> UserError:
        path = self.run.checkpoint_path
        kept = f"The last good checkpoint is {path}" if path.exists() else "Nothing was saved yet"
        events = self.history["replacements"]
        after = f", after replacing {events[-1]['layer']}" if events else ""
        return UserError(
            f"{self.run.label}: {cause} in epoch {self.step // self.steps + 1}, step "
            f"{self.step + 1}{after}, at learning rate {self.optimizer.param_groups[0]['lr']:.3g}. "
            f"{kept}. Try a lower lr, or set clip."
        )

    def _note_loss(self, loss: float, bar: tqdm) -> None:
        bar.update()
        self.pending.append(loss)
        if len(self.pending) * _POINTS_PER_EPOCH >= self.steps or self.step % self.steps == 0:
            point = [round(self.step / self.steps, 4), round(float(np.mean(self.pending)), 4)]
            self.history["losses"].append(point)
            rate = self.optimizer.param_groups[0]["lr"]
            values = {"epoch": point[0], "train/loss": point[1], "train/learning_rate": rate}
            self.tracker.log(values, step=self.step)
            bar.set_postfix(loss=point[1], refresh=False)
            self.pending = []

    def _validate(self, bar: tqdm) -> None:
        distributed.share_buffers(self.model)
        # The thesis holds nothing out. Training images then stand in; test images never do.
        held_out = len(self.task.validation) > 0
        examples = self.task.validation if held_out else self.task.train.head(8 * self.batch_size)
        network = SharingActiveSets(self.model, fused=self.recipe.uses_winograd(self.device))
        scores = distributed.from_first_rank(evaluate(self.model, examples, through=network))
        if not math.isfinite(scores.loss):
            raise self._diverged(f"the validation loss became {scores.loss}")
        split = "validation" if held_out else "train"
        epoch = len(self.history["epochs"]) + 1
        self.history["epochs"].append({"split": split, **vars(scores)})
        values = {
            "epoch": epoch,
            f"{split}/accuracy": scores.accuracy,
            f"{split}/images": scores.images,
        }
        values |= {"validation/loss": scores.loss} if held_out else {}
        self.tracker.log(
            values | {f"kept/{name}": share for name, share in scores.kept.items()},
            {f"buckets/{name}": counts for name, counts in scores.buckets.items()},
            self.step,
        )
        if bar.disable and distributed.rank() == 0:  # a log file gets lines, not a bar
            left = self.plan.expected_epochs(self.history) - epoch
            clock = tqdm.format_interval(left * (time.monotonic() - self.started))
            print(
                f"{self.run.label}: epoch {epoch}, loss {self.history['losses'][-1][1]:.3f}, "
                f"{split} accuracy {scores.accuracy:.2f}%{on_images(scores.images)}, {clock} left",
                flush=True,
            )

    def _save(self) -> None:
        if not all(parameter.isfinite().all() for parameter in self.model.parameters()):
            raise self._diverged("a weight became NaN or infinite")
        if distributed.rank() != 0:
            return
        state = {
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "history": self.history,
            "step": self.step,
            "pending": self.pending,
        }
        write_tensors(self.run.checkpoint_path, state)
        self.run.write_record(self.history)

    def _resume(self) -> None:
        if not distributed.from_first_rank(self.run.checkpoint_path.exists()):
            return
        state = read_tensors(self.run.checkpoint_path)
        self.history, self.step, self.pending = state["history"], state["step"], state["pending"]
        self.plan.restore(self.model, self.history)
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        if distributed.rank() == 0:
            print(f"Resuming {self.run.name} at step {self.step}", flush=True)


__getattr__ = old_names(__name__)
