"""Orders the possible changes by the time that each saves for the divergence that it adds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from alsh.acceleration.costs import Hashing
from alsh.acceleration.sensitivity import Level
from alsh.inference.recording import LayerSummary
from alsh.inference.static.kernels import SKIPS_ZEROS
from alsh.nn.selectors import Fixed, Patch, Selector


class Hashed(NamedTuple):
    """One way to hash a layer, with its share of the layer's time and its divergence."""

    hashing: Hashing
    time_share: float
    divergence: float


class Choice(NamedTuple):
    """What one layer becomes: how many filters it keeps, and any hashing on top of that."""

    level: Level
    hashed: Hashed | None = None

    @property
    def divergence(self) -> float:
        return self.level.divergence + (self.hashed.divergence if self.hashed else 0)


@dataclass(frozen=True)
class Plan:
    """A selector for each changed layer, with the whole model's divergence and time."""

    selectors: dict[str, Selector]
    divergence: float  # both are estimates
    seconds: float


@dataclass(frozen=True)
class Options:
    """Every change that each layer could take, from which the plans are made.

    A layer's measured time is taken to fall with its share of filters and of inputs.
    """

    times: Mapping[str, LayerSummary]
    levels: Mapping[str, list[Level]]  # of each layer that can change, from all filters down
    hashed: Mapping[str, list[Hashed]]
    feeds: Mapping[str, Mapping[str, float]]  # by reader: each source's share of its channels

    def plans(self) -> list[Plan]:
        """From the exact model on, each faster and less faithful than the one before."""
        choices = {name: Choice(levels[0]) for name, levels in self.levels.items()}
        plans = [self._plan(choices)]
        while moves := list(self._moves(choices)):
            _, name, choice = max(moves, key=lambda move: move[0])
            choices[name] = choice
            plans.append(self._plan(choices))
        return plans

    def _moves(self, choices: dict[str, Choice]) -> Iterator[tuple[float, str, Choice]]:
        for name, now in choices.items():
            touched = [name, *(reader for reader, fed in self.feeds.items() if name in fed)]
            before = sum(self._seconds(layer, choices) for layer in touched)
            options = [now._replace(level=level) for level in self.levels[name]]
            options += [now._replace(hashed=hashed) for hashed in self.hashed.get(name, [])]
            for new in options:
                saved = before - sum(self._seconds(n, choices | {name: new}) for n in touched)
                if saved > 0:
                    yield saved / max(new.divergence - now.divergence, 1e-12), name, new

    def _seconds(self, name: str, choices: Mapping[str, Choice]) -> float:
        if (row := self.times.get(name)) is None:
            return 0
        inputs = 1.0
        for source, share in self.feeds.get(name, {}).items():
            level = choices[source].level
            left = level.filters / self.levels[source][0].filters
            inputs -= share * (
                1 - (level.nonzero_share if row.kernel.startswith(SKIPS_ZEROS) else left)
            )
        if name not in choices:
            return row.seconds * inputs
        level, hashed = choices[name]
        return (
            row.seconds
            * inputs
            * level.filters
            / row.filters
            * (hashed.time_share if hashed else 1)
        )

    def _plan(self, choices: Mapping[str, Choice]) -> Plan:
        selectors: dict[str, Selector] = {}
        for name, (level, hashed) in choices.items():
            share = level.filters / self.levels[name][0].filters
            if hashed:
                selectors[name] = Patch(fixed=share, **hashed.hashing._asdict())
            elif share < 1:
                selectors[name] = Fixed(keep=share)
        divergence = sum(choice.divergence for choice in choices.values())
        return Plan(selectors, divergence, sum(self._seconds(name, choices) for name in self.times))
