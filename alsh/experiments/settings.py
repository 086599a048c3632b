"""Settings as plain values, for code that does not compose configs itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from omegaconf import OmegaConf

from alsh.experiments.errors import UserError


def plain(node: Any) -> Any:
    """A node of the config as dicts and lists, with its interpolations resolved."""
    return OmegaConf.to_container(node, resolve=True)


def flatten(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Values by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in node.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


@contextmanager
def settings_checked() -> Iterator[None]:
    """Show the library's refusal of a setting as the user's mistake that it is."""
    try:
        yield
    except ValueError as error:
        raise UserError(str(error)) from error
    except TypeError as error:
        raise UserError(f"a setting has the wrong type or name: {error}") from error
