"""Orders the possible changes by the time that each saves for the divergence that it adds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from alsh.acceleration.costs import Hashing
from alsh.acceleration.precision import Narrowed
from alsh.acceleration.sensitivity import Level
from alsh.inference.recording import LayerSummary
from alsh.inference.static.kernels import SKIPS_ZEROS
from alsh.inference.static.roundings import Rounding
from alsh.nn.selectors import Fixed, Patch, Selector

_PRICES = [0, *(1e-11 * 4**step for step in range(8))]  # of a byte, in seconds


class Hashed(NamedTuple):
    """One way to hash a layer, with its share of the layer's time and its divergence."""

    hashing: Hashing
    time_share: float
    divergence: float


class Choice(NamedTuple):
    """What one layer becomes: how many filters it keeps, and any hashing or integers on top."""

    level: Level
    way: Hashed | Narrowed | None = None

    @property
    def divergence(self) -> float:
        return self.level.divergence + (self.way.divergence if self.way else 0)


@dataclass(frozen=True)
class Plan:
    """Selectors and roundings for the changed layers, with the whole model's divergence and time."""

    selectors: dict[str, Selector]
    divergence: float  # both are estimates
    seconds: float
    roundings: dict[str, Rounding] = field(default_factory=dict)  # as fitted before any pruning
    size: float = 0  # of the packed weights, in bytes


@dataclass(frozen=True)
class Options:
    """Every change that each layer could take, from which the plans are made.

    A layer's measured time is taken to fall with its share of filters and of inputs.
    """

    times: Mapping[str, LayerSummary]
    levels: Mapping[str, list[Level]]  # of each layer that can change, from all filters down
    hashed: Mapping[str, list[Hashed]]
    feeds: Mapping[str, Mapping[str, float]]  # by reader: each source's share of its channels
    narrowed: Mapping[str, list[Narrowed]] = field(default_factory=dict)
    sizes: Mapping[str, int] = field(default_factory=dict)  # of each exact layer's weights
    price: float = 0  # the seconds that a byte of weights counts as

    def plans_within(self, size: float) -> list[Plan]:
        """Those of at most so many bytes, each faster and less faithful than the one before.

        At a low price only the boldest plans fit. A high one shrinks the largest layers first, and
        so leaves small and sensitive ones as they are.
        """
        found = (plan for price in _PRICES for plan in replace(self, price=price).plans())
        kept: list[Plan] = []
        for plan in sorted(found, key=lambda plan: (plan.divergence, plan.seconds)):
            if plan.size <= size and (not kept or plan.seconds < kept[-1].seconds):
                kept.append(plan)
        return kept

    def plans(self) -> list[Plan]:
        """From the exact model on, each faster and less faithful than the one before."""
        choices = {name: Choice(Level(self.times[name].filters, 0, 1)) for name in self.narrowed}
        choices |= {name: Choice(levels[0]) for name, levels in self.levels.items()}
        plans = [self._plan(choices)]
        while moves := list(self._moves(choices)):
            _, name, choice = max(moves, key=lambda move: move[0])
            choices[name] = choice
            plans.append(self._plan(choices))
        return plans

    def _moves(self, choices: dict[str, Choice]) -> Iterator[tuple[float, str, Choice]]:
        for name, now in choices.items():
            touched = [name, *(reader for reader, fed in self.feeds.items() if name in fed)]
            before, trial = sum(self._cost(layer, choices) for layer in touched), dict(choices)
            ways: list[Any] = [*self.hashed.get(name, []), *self.narrowed.get(name, [])]
            options = [Choice(level, now.way) for level in self.levels.get(name, [])]
            for new in options + [Choice(now.level, way) for way in ways]:
                trial[name] = new
                if (saved := before - sum(self._cost(layer, trial) for layer in touched)) > 0:
                    yield saved / max(new.divergence - now.divergence, 1e-12), name, new

    def _cost(self, name: str, choices: Mapping[str, Choice]) -> float:
        seconds, size = self._seconds_and_size(name, choices)
        return seconds + self.price * size

    def _seconds_and_size(self, name: str, choices: Mapping[str, Choice]) -> tuple[float, float]:
        if (row := self.times.get(name)) is None:
            return 0, 0
        own, way = choices.get(name, (None, None))
        skips_zeros = row.kernel.startswith(SKIPS_ZEROS) and not isinstance(way, Narrowed)
        inputs = channels = 1.0
        for source, share in self.feeds.get(name, {}).items():
            level = choices[source].level
            left = level.filters / self.levels[source][0].filters
            inputs -= share * (1 - (level.nonzero_share if skips_zeros else left))
            channels -= share * (1 - left)
        filters = own.filters / row.filters if own else 1
        size = way.size if isinstance(way, Narrowed) else self.sizes.get(name, 0)
        return row.seconds * inputs * filters * (
            way.time_share if way else 1
        ), size * channels * filters

    def _plan(self, choices: Mapping[str, Choice]) -> Plan:
        selectors: dict[str, Selector] = {}
        roundings = {}
        for name, (level, way) in choices.items():
            share = level.filters / self.times[name].filters
            if isinstance(way, Hashed):
                selectors[name] = Patch(fixed=share, **way.hashing._asdict())
            elif share < 1:
                selectors[name] = Fixed(keep=share)
            if isinstance(way, Narrowed):
                roundings[name] = way.rounding
        divergence = sum(choice.divergence for choice in choices.values())
        costs = [self._seconds_and_size(name, choices) for name in self.times]
        seconds, size = (sum(own[part] for own in costs) for part in (0, 1))
        return Plan(selectors, divergence, seconds, roundings, size)
