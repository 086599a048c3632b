"""Measures what each layer could become, orders those changes into plans, and builds them."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor, nn

from alsh.acceleration.agreement import Judge
from alsh.acceleration.allocation import Hashed, Options, Plan
from alsh.acceleration.clock import Clock
from alsh.acceleration.precision import Narrowed, divergences, round_layers, worthwhile
from alsh.acceleration.promise import LOOKS as LOOKS
from alsh.acceleration.promise import RISK as RISK
from alsh.acceleration.report import ClassAgreement
from alsh.acceleration.sensitivity import Level, filter_counts, measure_levels
from alsh.acceleration.splitting import Split, count, pixels_of
from alsh.conversion.convert import replace_layers
from alsh.conversion.repair import Fitting
from alsh.graph.calls import Call
from alsh.graph.copying import copy_model
from alsh.graph.tracing import is_plain
from alsh.inference.integers import native_layers, usable_roundings
from alsh.inference.optimize import Blueprint
from alsh.inference.optimized import Optimized
from alsh.inference.static.kernels import packed_weights
from alsh.inference.static.region import Region
from alsh.inference.static.roundings import Rounding
from alsh.nn.selectors import Patch, Selector

LEAST_SAVING = 0.03  # of the layers' time, for a plan
_LEAST_HASHED_SAVING = 0.01
_MOST_HASHED = 4
_SLOPE_PIXELS = 64 * 224 * 224  # of the images that divergences are estimated on


@dataclass
class Candidate:
    """A plan that has been built, with its agreement and the bound on that once they are known."""

    plan: Plan
    source: nn.Module
    fast: Optimized
    agreement: float = 0
    bound: float = 0
    roundings: dict[str, Rounding] = field(default_factory=dict)  # as they are in `fast`
    classes: list[ClassAgreement] = field(default_factory=list)


class Search:
    """The plans for one model on this machine. One search serves several promises."""

    def __init__(
        self,
        dense: nn.Module,
        split: Split,
        judge: Judge,
        say: Callable[[str], None],
        hashing: bool,
        given: int | None = None,
        integers: bool = False,
        max_bytes: float = math.inf,
        clock: Clock | None = None,
    ) -> None:
        """`given` counts the user's images with their copies."""
        self.distinct = sum(map(count, split))
        self.given = given or self.distinct
        self.dense, self.split, self.judge, self.say = dense, split, judge, say
        self.hashing, self.integers, self.max_bytes = hashing, integers, max_bytes
        self.clock = clock or Clock()
        self.singles = [x for batch in split.fitting[:4] for x in batch.split(1)][:4]
        say("choosing exact kernels")
        self.blueprint = Blueprint(dense, self.singles[0])
        self.exact = self.blueprint.build()
        (self.times,) = self.clock.layers(self.singles, self.exact)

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
    def rounding_plans(self) -> list[Plan]:
        """Those that keep every filter."""
        return self._worthwhile(Options(self.times, {}, {}, {}, self._integers(), self._sizes))

    @cached_property
    def plans(self) -> list[Plan]:
        """With every kind of change."""
        narrowed = self._integers()
        hashed = self._hashed(narrowed) if self.hashing and self.levels else {}
        options = Options(self.times, self.levels, hashed, self._feeds(), narrowed, self._sizes)
        return self._worthwhile(options)

    @cached_property
    def levels(self) -> dict[str, list[Level]]:
        """For each layer that can change, its smaller sets of filters."""
        if not (names := self.changeable):
            return {}
        self.say(f"measuring how much the output depends on {len(names)} layers")
        self.fitting.observe(names, weighed=())
        return measure_levels(self.fitting, names, self._some(_SLOPE_PIXELS), self.judge)

    @cached_property
    def narrowed(self) -> dict[str, list[Narrowed]]:
        """For each layer, the integer kernels that would save time."""
        self.say("timing integer kernels")
        shares = self.clock.integers(self.exact, self.dense, self.singles[0])
        if not (shares := worthwhile(shares, keeps_smallest=not self.fits(self.exact))):
            return {}
        self.say(f"rounding {len({name for name, _ in shares})} layers")
        roundings = round_layers(self.exact, self.dense, list(shares), self.split.fitting)
        layers, batches = native_layers(self.exact, self.dense), self._some(_SLOPE_PIXELS)
        found = defaultdict(list)
        for key, added in divergences(self.dense, layers, roundings, batches, self.judge).items():
            name, kernel = key
            if math.isfinite(added) and name in self.times:
                size = 4 * packed_weights(kernel, layers[name].op)
                found[name].append(Narrowed(roundings[key], shares[key], added, size))
        return dict(found)

    def fits(self, fast: Optimized) -> bool:
        """Whether its packed weights are within `max_bytes`."""
        return packed_bytes(fast).total() <= self.max_bytes

    def build(self, selectors: dict[str, Selector]) -> tuple[nn.Module, Optimized]:
        """The repaired model with these selectors, and its optimized form in floats."""
        model, blueprint = self._repaired(selectors)
        return model, blueprint.build()

    def built(self, plan: Plan) -> Candidate:
        """With integer kernels too. Layers that the pruning changes are rounded again."""
        share = plan.seconds / sum(row.seconds for row in self.times.values())
        verb = "repairing" if plan.selectors else "building"
        self.say(f"{verb} a model whose layers should take {share:.0%} of the exact ones' time")
        if not plan.selectors:
            fast = self.blueprint.build(plan.roundings)
            return Candidate(plan, self.dense, fast, roundings=dict(plan.roundings))
        model, blueprint = self._repaired(plan.selectors)
        in_floats, changed = blueprint.build(), self._changed_by(plan.selectors)
        usable = usable_roundings(in_floats, model, plan.roundings)
        again = [(name, own.kernel) for name, own in usable.items() if name in changed]
        own = {name: rounding for name, rounding in usable.items() if name not in changed}
        for (name, _), rounding in round_layers(
            in_floats, model, again, self.split.fitting
        ).items():
            own[name] = rounding
        return Candidate(plan, model, blueprint.build(own), roundings=own)

    def _repaired(self, selectors: dict[str, Selector]) -> tuple[nn.Module, Blueprint]:
        """The layers that stay as they are keep their kernels, and are not timed again."""
        model, changed = copy_model(self.dense), self._changed_by(selectors)
        replace_layers(model, selectors, 0)
        self.fitting.apply(model, list(selectors), repair=True)
        same = native_layers(self.exact, self.dense).keys() - changed
        hashes = any(selector.by_patch for selector in selectors.values())  # may split a program
        pins = {} if hashes else {name: self.exact.kernels[name] for name in same}
        return model, Blueprint(model, self.singles[0], kernels=pins)

    def _changed_by(self, selectors: Mapping[str, Selector]) -> set[str]:
        return {*selectors, *self.fitting.readers(selectors)}

    def _integers(self) -> dict[str, list[Narrowed]]:
        return self.narrowed if self.integers else {}

    @cached_property
    def _sizes(self) -> Counter[str]:
        return packed_bytes(self.exact)

    def _worthwhile(self, options: Options) -> list[Plan]:
        if not self.fits(self.exact):
            return options.plans_within(self.max_bytes)
        first, *others = options.plans()
        return [plan for plan in others if plan.seconds <= (1 - LEAST_SAVING) * first.seconds]

    def _some(self, pixels: int) -> list[Tensor]:
        """Batches to estimate divergences on. The layers were not fitted to the first ones."""
        batches = [*self.split.tuning, *self.split.fitting]
        return batches[: max(1, pixels // (len(batches[0]) * pixels_of(batches[0][0])))]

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
        shares = self.clock.hashed(self.exact, self.singles[0], names)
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


def packed_bytes(fast: Optimized) -> Counter[str]:
    """Of each layer's weights in the model's programs."""
    sizes: Counter[str] = Counter()
    for region in (module for module in fast.modules() if isinstance(module, Region)):
        for conv in region.convolutions:
            sizes[conv.name] += region.packed[conv.output].weights.nbytes
    return sizes
