"""Builds and tries the plans: tuning images choose one, and held-out images must confirm it."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor, nn

from alsh.acceleration.agreement import Judge
from alsh.acceleration.allocation import Hashed, Options, Plan
from alsh.acceleration.bounds import allowed_loss
from alsh.acceleration.costs import hashed_times, layer_times
from alsh.acceleration.precision import Narrowed, divergences, integer_times, round_layers
from alsh.acceleration.sensitivity import Level, filter_counts, measure_levels
from alsh.acceleration.splitting import Split, count
from alsh.conversion.convert import replace_layers
from alsh.conversion.repair import Fitting
from alsh.graph.calls import Call
from alsh.graph.copying import copy_model
from alsh.graph.tracing import is_plain
from alsh.inference.integers import native_layers, usable_roundings, use_roundings
from alsh.inference.optimize import optimize
from alsh.inference.optimized import Optimized
from alsh.inference.static.roundings import Rounding
from alsh.nn.selectors import Patch, Selector

_STEPS_BACK = (1, 0.45, 0.15)  # shares of the tuned plan's divergence, for each look
LOOKS = len(_STEPS_BACK)  # at the held-out images; each has an equal share of the risk
RISK = 0.1 / LOOKS
_TUNING_BUILDS = 3  # and a few more while none has passed
_LEAST_SAVING = 0.03  # of the model's time, for a plan
_LEAST_HASHED_SAVING = 0.01
_MOST_HASHED = 4
_SENSITIVITY_PIXELS, _ROUNDING_PIXELS = 128 * 224 * 224, 64 * 224 * 224
_LOSS_PER_ROOT = 0.35  # a first guess at the disagreement, over the root of the divergence


@dataclass
class Candidate:
    """A plan that has been built, with its agreement and the bound on that once they are known."""

    plan: Plan
    source: nn.Module
    fast: Optimized
    agreement: float = 0
    bound: float = 0
    roundings: dict[str, Rounding] = field(default_factory=dict)  # as they are in `fast`


class Search:
    """Looks for the fastest plan that keeps an agreement. One search serves several agreements."""

    def __init__(
        self,
        dense: nn.Module,
        split: Split,
        judge: Judge,
        say: Callable[[str], None],
        hashing: bool,
        given: int | None = None,
        integers: bool = False,
    ) -> None:
        """`given` counts the user's images with their copies."""
        self.distinct = sum(map(count, split))
        self.given = given or self.distinct
        self.dense, self.split, self.judge, self.say, self.hashing = (
            dense,
            split,
            judge,
            say,
            hashing,
        )
        self.integers = integers
        self.singles = [x for batch in split.fitting[:4] for x in batch.split(1)][:4]
        say("choosing exact kernels")
        self.exact = optimize(dense, self.singles[0])
        (self.times,) = layer_times(self.singles, self.exact)

    @cached_property
    def wanted(self) -> Split:
        """The exact model has the original's outputs, and gives them sooner."""
        return Split(*(run(self.exact, part) for part in self.split))

    @cached_property
    def fitting(self) -> Fitting:
        names = [name for name, layer in self.dense.named_modules() if is_plain(layer, nn.Conv2d)]
        names = [
            name
            for name in names
            if name in self.times and self.dense.get_submodule(name).groups == 1
        ]
        return Fitting(self.dense, names, [Call((x,)) for x in self.split.fitting], repair=True)

    @cached_property
    def changeable(self) -> list[str]:
        """The layers whose readers would shrink with them."""
        return [name for name in self.times if name and self._can_change(name)]

    @cached_property
    def plans(self) -> list[Plan]:
        narrowed = self.narrowed if self.integers else {}
        if not self.levels and not narrowed:
            return []
        hashed = self._hashed(narrowed) if self.hashing and self.levels else {}
        plans = Options(self.times, self.levels, hashed, self._feeds(), narrowed).plans()
        return [plan for plan in plans if plan.seconds <= (1 - _LEAST_SAVING) * plans[0].seconds]

    @cached_property
    def levels(self) -> dict[str, list[Level]]:
        """For each layer that can change, its smaller sets of filters."""
        if not (names := self.changeable):
            return {}
        self.say(f"measuring how much the output depends on {len(names)} layers")
        self.fitting.observe(names, weighed=())
        return measure_levels(self.fitting, names, self._some(_SENSITIVITY_PIXELS), self.judge)

    @cached_property
    def narrowed(self) -> dict[str, list[Narrowed]]:
        """For each layer, the integer kernels that would save time."""
        self.say("timing integer kernels")
        if not (shares := integer_times(self.exact, self.dense, self.singles[0])):
            return {}
        self.say(f"rounding {len({name for name, _ in shares})} layers")
        roundings = round_layers(self.exact, self.dense, list(shares), self.split.fitting)
        layers, batches = native_layers(self.exact, self.dense), self._some(_ROUNDING_PIXELS)
        found = defaultdict(list)
        for key, added in divergences(self.dense, layers, roundings, batches, self.judge).items():
            if math.isfinite(added) and key[0] in self.times:
                found[key[0]].append(Narrowed(roundings[key], shares[key], added))
        return dict(found)

    def build(self, selectors: dict[str, Selector]) -> tuple[nn.Module, Optimized]:
        model = copy_model(self.dense)
        replace_layers(model, selectors, 0)
        self.fitting.apply(model, list(selectors), repair=True)
        return model, optimize(model, self.singles[0])

    def built(self, plan: Plan) -> Candidate:
        """With integer kernels too. Layers that the pruning changes are rounded again."""
        share = plan.seconds / sum(row.seconds for row in self.times.values())
        self.say(f"repairing a model that should take {share:.0%} of the exact one's time")
        if not (selectors := plan.selectors):
            model, fast, own = self.dense, copy.deepcopy(self.exact), dict(plan.roundings)
        else:
            model, fast = self.build(selectors)
            usable = usable_roundings(fast, model, plan.roundings)
            changed = {*selectors, *self.fitting.readers(selectors)}
            again = [(name, own.kernel) for name, own in usable.items() if name in changed]
            own = {name: rounding for name, rounding in usable.items() if name not in changed}
            for (name, _), rounding in round_layers(fast, model, again, self.split.fitting).items():
                own[name] = rounding
        use_roundings(fast, model, own)
        return Candidate(plan, model, fast, roundings=own)

    def confirmed(self, agreement: float) -> Candidate | None:
        """The fastest candidate found whose agreement the held-out images show to be enough.

        Every plan that may be tested is fixed first. One that the held-out images had suggested
        would fit their luck, and the shares of the risk would not cover it.
        """
        images = count(self.split.held_out)
        loss = allowed_loss(agreement, images, RISK * self.judge.risk_factor)
        if not self.plans or (tuned := self._tuned(loss)) is None:
            return None
        milder = (self._within(share * tuned.plan.divergence) for share in _STEPS_BACK[1:])
        for plan in {id(plan): plan for plan in (tuned.plan, *milder) if plan}.values():
            candidate = tuned if plan is tuned.plan else self.built(plan)
            outputs = run(candidate.fast, self.split.held_out)
            scores = self.judge.scores(outputs, self.wanted.held_out)
            candidate.agreement = float(scores.mean())
            candidate.bound = self.judge.bound(scores, RISK)
            self.say(f"agreement {candidate.agreement:.1%} on {images} held-out images")
            if candidate.bound >= agreement:
                return candidate
        return None

    def _tuned(self, loss: float) -> Candidate | None:
        """The boldest plan tried whose expected disagreement is within `loss`."""
        best: Candidate | None = None
        untried, divergence = self.plans, (loss / _LOSS_PER_ROOT) ** 2
        for builds in range(1, 2 * _TUNING_BUILDS):
            within = sum(plan.divergence <= divergence for plan in untried)
            # A guess beyond what has failed or passed already is no guide.
            place = within - 1 if builds == 1 or 0 < within < len(untried) else len(untried) // 2
            if best is not None and not within:
                break
            place = max(0, place)
            candidate, wanted = self.built(untried[place]), self.wanted
            outputs = run(candidate.fast, self.split.tuning)
            found = self.judge.expected_loss(outputs, wanted.tuning, wanted.fitting)
            self.say(f"expecting an agreement of {1 - found:.1%}")
            divergence = candidate.plan.divergence * _scaling(0.97 * loss, found, 30)
            if found <= 1.1 * loss:
                best, untried = candidate, untried[place + 1 :]
            else:
                untried = untried[:place]
            is_enough = 0.85 * loss <= found <= 1.1 * loss or builds >= _TUNING_BUILDS
            if not untried or (best is not None and is_enough):
                break
        return best

    def _some(self, pixels: int) -> list[Tensor]:
        """Batches to estimate divergences on. The layers were not fitted to the first ones."""
        batches = [*self.split.tuning, *self.split.fitting]
        return batches[: max(1, pixels // batches[0][:, 0].numel())]

    def _within(self, divergence: float) -> Plan | None:
        return next((plan for plan in reversed(self.plans) if plan.divergence <= divergence), None)

    def _can_change(self, name: str) -> bool:
        is_source = name in self.fitting.wiring.sources and self.fitting.can_rebuild(name)
        return is_source and bool(filter_counts(self.times[name].filters))

    def _hashed(self, narrowed: Mapping[str, list[Narrowed]]) -> dict[str, list[Hashed]]:
        hashed = defaultdict(list)
        if trials := self._faster_hashings(narrowed):
            self.fitting.observe(self.changeable, weighed={name for name, _ in trials})
        for name, trial in trials:
            self.say(f"trying hash tables on {name}, with {trial.hashing._asdict()}")
            fast = self.build({name: Patch(**trial.hashing._asdict())})[1]
            divergence = self.judge.divergence(run(fast, self.split.tuning), self.wanted.tuning)
            hashed[name].append(trial._replace(divergence=divergence))
        return hashed

    def _faster_hashings(self, narrowed: Mapping[str, list[Narrowed]]) -> list[tuple[str, Hashed]]:
        """Hashing costs far more divergence than integers do, so it must be faster than they are."""
        least = _LEAST_HASHED_SAVING * sum(row.seconds for row in self.times.values())
        rival = {
            n: min((w.time_share for w in narrowed.get(n, [])), default=1) for n in self.levels
        }
        names = [name for name in self.levels if rival[name] * self.times[name].seconds > 3 * least]
        shares = hashed_times(self.exact, self.singles[0], names)
        savings = {
            (n, h): (rival[n] - own) * self.times[n].seconds for (n, h), own in shares.items()
        }
        # A higher keep saves less, but costs far less in divergence.
        best = sorted((key for key in savings if savings[key] > least), key=lambda key: key[1].keep)
        return [(n, Hashed(h, shares[n, h], math.inf)) for n, h in best[-_MOST_HASHED:]]

    def _feeds(self) -> dict[str, dict[str, float]]:
        feeds: dict[str, dict[str, float]] = defaultdict(dict)
        for name in self.levels:
            for reader, channels in self.fitting.wiring.sources[name].channels.items():
                feeds[reader][name] = len(channels) / len(self.fitting.seen.mean(reader))
        return feeds


def run(model: nn.Module, batches: list[Tensor]) -> list[Any]:
    """The model's output for each batch, which is left unchanged."""
    return [model(x.clone()) for x in batches]


def _scaling(wanted: float, found: float, most: float) -> float:
    """Of the divergence, whose root the disagreement follows."""
    return min(most, (wanted / max(found, 1e-9)) ** 2)
