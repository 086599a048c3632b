"""The selectors, by class and by name."""

import inspect
from typing import Any

from alsh._base.checks import check_choice
from alsh.nn.selectors.base import Selector
from alsh.nn.selectors.baselines import L1, Fixed, Oracle, Random
from alsh.nn.selectors.calibrated import Calibrated
from alsh.nn.selectors.controls import Redrawn
from alsh.nn.selectors.patch import Patch
from alsh.nn.selectors.voting import Thesis, Vote

SELECTORS: dict[str, type[Selector]] = {
    "thesis": Thesis,
    "vote": Vote,
    "calibrated": Calibrated,
    "patch": Patch,
    "l1": L1,
    "random": Random,
    "redrawn": Redrawn,
    "fixed": Fixed,
    "oracle": Oracle,
}


def make_selector(selector: str | Selector, **settings: Any) -> Selector:
    """A selector that is not attached to a layer yet."""
    if isinstance(selector, Selector):
        if settings:
            raise ValueError(
                f"a selector object carries its own settings; give {', '.join(settings)} to "
                f"{type(selector).__name__}(...) instead"
            )
        return selector
    check_choice("selector", selector, SELECTORS)
    valid = inspect.signature(SELECTORS[selector]).parameters
    for name in settings:
        if name not in valid:
            raise ValueError(
                f"the {selector} selector has no setting {name!r}; it takes {', '.join(valid)}"
            )
    return SELECTORS[selector](**settings)


def settings_of(selector: Selector) -> dict[str, Any] | None:
    """The arguments of `make_selector` that give its like; None for a class of the user's own."""
    for name, kind in SELECTORS.items():
        if type(selector) is kind:
            keys = inspect.signature(kind).parameters
            return {"selector": name, **{key: getattr(selector, key) for key in keys}}
    return None
