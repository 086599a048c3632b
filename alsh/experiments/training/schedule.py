"""Train-and-replace (Algorithm 7), with the thesis's proposals for when and how fast."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import nn

from alsh._base.checks import check_choice, check_int, check_real
from alsh._base.moved import old_names
from alsh.conversion.calibration import fit_selectors
from alsh.conversion.convert import alsh_layers, replace_layers, update_tables
from alsh.experiments.data.batches import Examples
from alsh.experiments.own_code import TARGET, instantiate
from alsh.experiments.training import distributed
from alsh.experiments.training.loop import EpochPlan, History
from alsh.nn.selectors import Selector, make_selector

Settings = dict[str, Any]


@dataclass(frozen=True)
class ReplacementSchedule:
    """Which layers are replaced, and when. conf/config.yaml describes the keys."""

    name: str
    replacements: int | None
    gap: int
    post_epochs: int
    growth: int
    patience: int | None
    min_delta: float
    start_tables: int | None
    ramp_epochs: int
    update: str
    update_scope: str
    refit: bool
    calibration_images: int
    equalize: bool = False

    def __post_init__(self) -> None:
        lowest = {
            "gap": 0,
            "growth": 0,
            "ramp_epochs": 0,
            "post_epochs": 1,
            "calibration_images": 1,
        }
        optional = ("replacements", "patience", "start_tables")
        lowest |= {name: 1 for name in optional if getattr(self, name) is not None}
        for name, low in lowest.items():
            check_int(f"schedule.{name}", getattr(self, name), low)
        check_real("schedule.min_delta", self.min_delta, 0, ends="[)")
        check_choice("schedule.update", self.update, ("epoch", "step", "never"))
        check_choice("schedule.update_scope", self.update_scope, ("all", "used"))

    def top_down(self, convolutions: list[str]) -> list[str]:
        count = len(convolutions) - 1 if self.replacements is None else self.replacements
        check_int("schedule.replacements", count, 1, len(convolutions))
        return convolutions[::-1][:count]

    def gap_after(self, replaced: int) -> int:
        return self.gap + self.growth * (replaced - 1)


def selector_from(settings: Settings) -> Selector:
    arguments = {key: value for key, value in settings.items() if key != "name"}
    if TARGET in settings:
        return instantiate(arguments, Selector)
    return make_selector(settings["name"], **arguments)


def method_name(selector: Settings) -> str:
    """What runs and tables call this selector; the author's two rules are settings of `thesis`."""
    if TARGET in selector or selector.get("scale_filters", True):
        return selector["name"]
    return "author-march" if selector.get("neighbour_bits") else "author-april"


def rule_in_words(selector: Settings) -> str:
    """Its name and its settings, for a caption."""
    settings = ", ".join(f"{key} {value}" for key, value in selector.items() if key != "name")
    return f"{method_name(selector)} ({settings})"


def settings_by_layer(selector: Settings, top_down: list[str]) -> dict[str, Settings]:
    """A setting that is a list has a value for each replaced layer, from the input to the top."""
    for key, value in selector.items():
        if isinstance(value, list) and len(value) != len(top_down):
            raise ValueError(f"selector.{key} needs one value, or {len(top_down)}: one per layer")
    return {
        name: {key: v[-1 - depth] if isinstance(v, list) else v for key, v in selector.items()}
        for depth, name in enumerate(top_down)
    }


def apply_layers(model: nn.Module, layers: dict[str, Settings], seed: int) -> None:
    replace_layers(model, {name: selector_from(s) for name, s in layers.items()}, seed)


def _calibrate(model: nn.Module, names: Iterable[str], examples: Examples) -> None:
    layers = [alsh_layers(model)[name] for name in names]
    if fitted := [layer for layer in layers if layer.selector.needs_calibration]:
        fit_selectors(model, fitted, examples.batches(64))


class Replacement(EpochPlan):
    """The plan that replaces layers from the top down as training goes.

    Keeps no state of its own: each decision follows from the history in the checkpoint.
    """

    def __init__(
        self, schedule: ReplacementSchedule, layers: dict[str, Settings], seed: int
    ) -> None:
        """`layers` gives the final selector of each layer, in the order of replacement."""
        super().__init__(schedule.post_epochs)
        self.schedule, self.layers, self.seed = schedule, layers, seed
        self.calibration: Examples | None = None
        self.easing_epochs = schedule.ramp_epochs
        for settings in layers.values():
            selector_from(settings)
            if schedule.ramp_epochs and "keep" not in settings:
                raise ValueError(
                    f"schedule.ramp_epochs lowers keep, which {settings['name']} lacks"
                )
            if schedule.start_tables is not None:
                if "tables" not in settings:
                    raise ValueError(f"the {settings['name']} selector has no tables to remove")
                check_int("schedule.start_tables", schedule.start_tables, settings["tables"])
                removals = schedule.start_tables - settings["tables"]
                self.easing_epochs = max(self.easing_epochs, removals)

    def expected_epochs(self, history: History) -> int:
        """Exact, or an upper bound when replacement waits for the loss to stall."""
        events = history["replacements"]
        gaps = map(self.schedule.gap_after, range(max(1, len(events)), len(self.layers)))
        last = (events[-1]["epoch"] if events else 0) + sum(gaps)
        return last + self.easing_epochs + self.final_epochs

    def settled_epochs(self, history: History) -> int | None:
        if len(history["replacements"]) < len(self.layers):
            return None
        settled = len(history["epochs"]) - history["replacements"][-1]["epoch"] - self.easing_epochs
        return settled if settled >= 0 else None

    def restore(self, model: nn.Module, history: History) -> None:
        apply_layers(model, history["layers"], self.seed)

    def start_epoch(self, model: nn.Module, history: History) -> None:
        epoch, events = len(history["epochs"]), history["replacements"]
        if self.schedule.update == "epoch":
            self._update_tables(model)
        while len(events) < len(self.layers) and self._is_due(history):
            events.append({"epoch": epoch, "layer": list(self.layers)[len(events)]})
        wanted = {e["layer"]: self._eased(e["layer"], epoch - e["epoch"]) for e in events}
        changed = {name: s for name, s in wanted.items() if history["layers"].get(name) != s}
        apply_layers(model, changed, self.seed)
        history["layers"] = wanted
        assert self.calibration is not None
        _calibrate(model, wanted if self.schedule.refit else changed, self.calibration)

    def replace_all(self, model: nn.Module, calibration: Examples) -> None:
        """Every layer in its final form at once, with no training."""
        apply_layers(model, self.layers, self.seed)
        _calibrate(model, self.layers, calibration)

    def end_step(self, model: nn.Module) -> None:
        if self.schedule.update_scope == "used":  # the weights took every rank's gradient
            for layer in alsh_layers(model).values():
                layer.used.copy_(distributed.mean_over_ranks(layer.used) > 0)
        if self.schedule.update == "step":
            self._update_tables(model)

    def _update_tables(self, model: nn.Module) -> None:
        update_tables(model, used_only=self.schedule.update_scope == "used")

    def _is_due(self, history: History) -> bool:
        events, patience = history["replacements"], self.schedule.patience
        if not events:
            return True
        losses = [epoch["loss"] for epoch in history["epochs"][events[-1]["epoch"] :]]
        if len(losses) >= self.schedule.gap_after(len(events)):
            return True
        if patience is None or len(losses) <= patience:
            return False
        return min(losses[-patience:]) > min(losses[:-patience]) - self.schedule.min_delta

    def _eased(self, layer: str, age: int) -> Settings:
        """Rows of hyperplanes are drawn in order, so one table fewer leaves the others alone."""
        settings = dict(self.layers[layer])
        if self.schedule.start_tables is not None:
            settings["tables"] = max(settings["tables"], self.schedule.start_tables - age)
        if age < self.schedule.ramp_epochs:
            settings["keep"] **= (age + 1) / (self.schedule.ramp_epochs + 1)
        return settings


class NoReplacement(EpochPlan):
    """The control for a `Replacement`: its epochs and learning rates, with the model left dense."""

    def __init__(self, replacement: Replacement) -> None:
        super().__init__(replacement.final_epochs)
        self.epochs = replacement.expected_epochs({"replacements": []})

    def expected_epochs(self, history: History) -> int:
        return self.epochs

    def settled_epochs(self, history: History) -> int | None:
        settled = len(history["epochs"]) - (self.epochs - self.final_epochs)
        return settled if settled >= 0 else None


__getattr__ = old_names(__name__)
