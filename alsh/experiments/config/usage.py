"""Which of a user's overrides take effect, so that none is ignored in silence.

One that contradicts what runs, or does nothing in a part that runs, is refused. One for a part that
the command does not run is named and left out of its labels, as one list often serves many commands.
"""

import shlex
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from omegaconf import DictConfig

from alsh.experiments.config.composing import key_of
from alsh.experiments.config.targets import target_of
from alsh.experiments.errors import UserError
from alsh.experiments.own_code import locate
from alsh.nn.selectors import SELECTORS, Selector

DENSE = ("data", "model", "activation", "warm_up", "baseline", "dense_seed")
TRAINING = (*DENSE, "selector", "schedule", "retrain")
_TRACKED = (*TRAINING, "studies", "search")
_PLACES = ("data.root", "data.download", "studies.imagenet")  # where files are
_DATA_KEYS = ("name", "flip", "validation", "limit", "shift")


def _within(key: str, parts: Iterable[str]) -> bool:
    return any(f"{key}.".startswith(f"{part}.") for part in parts)


class Usage:
    """Collects, over all that a command runs, what became of each override."""

    def __init__(self, overrides: Sequence[str]) -> None:
        by_key = {key_of(override): override for override in overrides}
        self._pending = {
            key: override
            for key, override in by_key.items()
            if _within(key, _TRACKED) and not _within(key, _PLACES)
        }
        self._reasons: dict[str, str] = {}

    @property
    def unused(self) -> list[str]:
        return list(self._pending.values())

    def use(self, *parts: str) -> None:
        """Every key within these."""
        self._pending = {k: o for k, o in self._pending.items() if not _within(k, parts)}

    def use_choice(self, group: str) -> None:
        """The group's option, and none of its keys."""
        self._pending.pop(group, None)

    def see(
        self, cfg: DictConfig, parts: Collection[str], lost: Mapping[str, str] | None = None
    ) -> None:
        """These parts of `cfg` run. `lost` says why some overrides did not get into it."""
        reasons = {**idle_settings(cfg), **(lost or {})}
        for key in [key for key in self._pending if _within(key, parts)]:
            if key in reasons:
                self._reasons.setdefault(key, reasons[key])
            elif key not in _unreached(cfg, "calibration" in parts):
                del self._pending[key]

    def join(self, other: "Usage") -> None:
        """What the other used counts as used."""
        self._pending = {k: o for k, o in self._pending.items() if k in other._pending}
        self._reasons = other._reasons | self._reasons

    def refuse(self, command: str, chooses: bool = True, swept: Collection[str] = ()) -> None:
        """With `chooses`, naming a model or selector that never runs is refused as well."""
        for key, override in self._pending.items():
            is_choice = key in ("model", "activation") or _within(key, ["selector"])
            if key in self._reasons:
                raise UserError(f"{override} has no effect: {self._reasons[key]}")
            if (is_choice and chooses) or key in map(key_of, swept):
                raise UserError(f"{override} has no effect: it is not used by {command}")

    def check(self, command: str, chooses: bool = True, swept: Collection[str] = ()) -> None:
        """Refuses what must be refused, and names the rest."""
        self.refuse(command, chooses, swept)
        if self._pending:
            print(f"Not used by {command}: {shlex.join(self.unused)}", file=sys.stderr, flush=True)


def check_training(
    overrides: Sequence[str],
    configs: Iterable[DictConfig],
    command: str,
    baseline_only: bool = False,
    swept: Collection[str] = (),
) -> None:
    """For `train`, `sweep` and `search`. A setting must take effect in at least one job."""
    usage = Usage(overrides)
    usage.use("studies.trained_timing", *["search"] * (command == "search"))
    for cfg in configs:
        usage.see(cfg, DENSE if baseline_only else TRAINING)
    usage.check(f"`alsh {command}{' --baseline-only' * baseline_only}`", False, swept)


def idle_settings(cfg: DictConfig) -> dict[str, str]:
    """The keys that this config's other settings leave with nothing to do, and why."""
    idle = {"schedule.name": "it is only a label; choose with schedule=NAME"}
    for key in set(cfg.data) - set(_DATA_KEYS):
        idle[f"data.{key}"] = f"data has only the keys {', '.join(_DATA_KEYS)}, root and download"
    if not target_of(cfg, "model"):
        if cfg.model.get("activation") != "hardshrink":
            idle["model.threshold"] = "it belongs to model.activation=hardshrink"
        if cfg.model.name == "mnistnet":
            idle["model.batchnorm"] = "mnistnet has no BatchNorm"
        else:
            keys = ("model.grey_mean", "model.grey_deviation")
            idle |= dict.fromkeys(keys, f"{cfg.model.name} takes colour images")
    if cfg.model.size == 224:
        idle["data.shift"] = "models of 224 pixels take random crops in place of shifts"
    if not cfg.warm_up.epochs:
        idle |= dict.fromkeys(("warm_up.lr", "warm_up.batch_size"), "warm_up.epochs is 0")
    for phase in ("baseline", "retrain"):
        if cfg[phase].optimizer != "sgd":
            idle[f"{phase}.momentum"] = f"it belongs to {phase}.optimizer=sgd"
        if cfg[phase].decay != "step":
            idle[f"{phase}.decay_epochs"] = f"it belongs to {phase}.decay=step"
    if not cfg.retrain.get("freeze_first"):
        idle["retrain.cache_first"] = "it belongs to retrain.freeze_first=true"
    if cfg.schedule.patience is None:
        idle["schedule.min_delta"] = "it belongs to schedule.patience, as in schedule=plateau"
    if cfg.schedule.update == "never":
        idle["schedule.update_scope"] = "schedule.update is never"
    if kind := _selector_class(cfg):
        if not kind.needs_calibration:
            idle["schedule.refit"] = f"the {cfg.selector.name} selector is not fitted to data"
        if kind.update is Selector.update:
            keys = ("schedule.update", "schedule.update_scope")
            idle |= dict.fromkeys(keys, f"the {cfg.selector.name} selector rehashes nothing")
    return idle


def _unreached(cfg: DictConfig, calibrates: bool) -> list[str]:
    """The keys of steps that this schedule and selector do not have."""
    keys = []
    if cfg.schedule.replacements == 1:
        keys += ["schedule.gap", "schedule.growth", "schedule.patience"]
    if not calibrates and (kind := _selector_class(cfg)) and not kind.needs_calibration:
        keys += ["schedule.calibration_images"]
    return keys


def _selector_class(cfg: DictConfig) -> Any:
    """None for a user's, which may decide these things when it is made."""
    target = target_of(cfg, "selector")
    kind = locate(target) if target else SELECTORS[cfg.selector.name]
    return kind if kind in SELECTORS.values() else None
