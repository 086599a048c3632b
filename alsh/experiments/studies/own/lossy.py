"""The lossy forms of a pretrained network that the `accelerate` study compares."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from torch import Tensor, nn

import alsh
from alsh.acceleration.accelerate import finish, prepare
from alsh.acceleration.costs import HASHINGS, hashed_times
from alsh.acceleration.precision import integer_times, round_layers
from alsh.acceleration.report import Report
from alsh.acceleration.search import Search
from alsh.experiments.storage import file_digest
from alsh.experiments.studies.common.pruning import prune_physically
from alsh.inference.optimize import Blueprint
from alsh.inference.optimized import Optimized
from alsh.nn.selectors import Fixed, Patch, Selector

EXACT, FIXED, HASHED, FORCED = "exact", "fixed", "fixed and hashed", "hashing forced"
ACCELERATE = "accelerate"  # as it is called by default; FIXED and HASHED have integers=False
EVEN_FIXED, EVEN_HASHED = "even fixed", "even hashed"


class EvenHashing(TypedDict):
    fixed: float
    keep: float
    shared: int


@dataclass(frozen=True)
class Form:
    kind: str
    setting: str
    fast: Optimized


class LossyForms:
    """One analysis of the network serves them all."""

    def __init__(self, model: nn.Module, images: Iterator[Tensor], seed: int) -> None:
        self.model = model
        self.search = prepare(model, images, None, True, True, seed, integers=True)

    def with_integers(self, agreement: float) -> Form:
        """What `accelerate` returns."""
        return Form(ACCELERATE, str(agreement), finish(self.search, self.model, agreement))

    def accelerated(self, agreements: list[float]) -> list[Form]:
        """The exact model, and `integers=False`. Where that hashes, `hashing=False` is its control."""
        self.search = _without(self.search, "integers")
        forms, control = [Form(EXACT, "", self.search.exact)], None
        for agreement in agreements:
            fast = finish(self.search, self.model, agreement)
            if any(layer.choice == "hashed" for layer in _report(fast).layers):
                forms.append(Form(HASHED, str(agreement), fast))
                control = control or _without(self.search, "hashing")
                fast = finish(control, self.model, agreement)
            forms.append(Form(FIXED, str(agreement), fast))
        return forms

    def prepare_hashing(self, names: list[str]) -> None:
        self.search.fitting.observe(self.search.changeable, weighed=names)

    def forced(self, base: Form, keep: float) -> Form:
        """`base` with tables on the fifth of its layers in which they cost the least time."""
        search, shares = self.search, kept_shares(base.fast)
        times = hashed_times(search.exact, search.singles[0], search.changeable)
        names = sorted(search.changeable, key=lambda name: times.get((name, HASHINGS[0]), 1e9))
        names = names[: max(1, len(names) // 5)]
        self.prepare_hashing(names)
        selectors: dict[str, Selector] = {n: Fixed(keep=share) for n, share in shares.items()}
        selectors |= {name: Patch(keep=keep, fixed=shares.get(name, 1.0)) for name in names}
        return Form(FORCED, base.setting, search.build(selectors)[1])

    def even(self, fixed: list[float], hashed: list[EvenHashing]) -> Iterator[Form]:
        first, *others = names = self.search.changeable
        self.prepare_hashing(others)
        for share in fixed:
            fast = self.search.build({name: Fixed(keep=share) for name in names})[1]
            yield Form(EVEN_FIXED, str(share), fast)
        for own in hashed:
            selectors: dict[str, Selector] = {name: Patch(**own) for name in others}
            fast = self.search.build({first: Fixed(keep=own["fixed"])} | selectors)[1]
            setting = f"{own['fixed']}, keep {own['keep']}" + f", shared {own['shared']}" * (
                own["shared"] > 1
            )
            yield Form(EVEN_HASHED, setting, fast)


def rounded(model: nn.Module, images: Tensor) -> Optimized:
    """With each layer's fastest integer kernel, where one beats floats, whatever that does to the outputs."""
    blueprint = Blueprint(model, images[:1])
    shares = integer_times(exact := blueprint.build(), model, images[:1])
    fastest = dict(sorted(shares, key=shares.__getitem__, reverse=True))
    roundings = round_layers(exact, model, list(fastest.items()), [images])
    return blueprint.build({name: own for (name, _), own in roundings.items()})


def saved(fast: Optimized, folder: Path) -> str:
    """The name of its new file, which changes whenever the model does."""
    with warnings.catch_warnings():  # the study has the class, where a file needs it
        warnings.filterwarnings("ignore", "alsh.runtime cannot run")
        alsh.save(fast, path := folder / "new.alsh")
    return path.replace(folder / f"{file_digest(path)[:12]}.alsh").name


def kept_shares(fast: Optimized) -> dict[str, float]:
    layers = _report(fast).layers
    return {row.name: row.kept / row.filters for row in layers if row.kept < row.filters}


def torch_pruned(model: nn.Module, example: Tensor, shares: Mapping[str, float]) -> nn.Module:
    pruned = copy.deepcopy(model).requires_grad_()
    prune_physically(pruned, example, shares)
    return pruned.requires_grad_(False).eval()


def _report(fast: Optimized) -> Report:
    assert fast.report is not None
    return fast.report


def _without(search: Search, option: str) -> Search:
    control = copy.copy(search)
    setattr(control, option, False)
    for made in ("plans", "rounding_plans"):
        vars(control).pop(made, None)
    return control
