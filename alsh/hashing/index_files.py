"""An index's file, which is checked as it is read, and the layouts of earlier releases."""

import hashlib
import zipfile
from pathlib import Path
from typing import Any

from torch import Tensor

from alsh._base.versioning import load_versioned, save_versioned

_KIND, _VERSION = "LSHIndex", 3  # version 1 has only tables; 2 has one bucket for each vector
_OWN_ATTRIBUTES = {"features", "metric", "_settings", "_search", "_changing"}
_OWN_ATTRIBUTES |= {"_ids", "_next_id", "_vectors", "_codes", "_largest_norm", "_family", "_built"}
Content = dict[str, Any]  # "settings" for the constructor, and "state"


def write_index(path: str | Path, content: Content) -> None:
    save_versioned(path, _KIND, {**content, "checksum": _checksum(content)}, _VERSION)


def read_index(path: str | Path) -> Content:
    saved = load_versioned(path, _KIND, _VERSION)
    content = {name: saved.get(name) for name in ("settings", "state")}
    is_current = saved.get("format_version") == _VERSION
    if not (saved.get("checksum") == _checksum(content) if is_current else _is_whole_zip(path)):
        raise ValueError(f"{path} is damaged: its content does not match its checksum")
    if is_current:
        return content
    state = saved["state"] | ({"family": saved["family"]} if "family" in saved else {})
    if "index" in state:  # the vectors are enough: all else is fitted again
        state["vectors"] = (state["index"] or {}).get("vectors")
    return content | {"state": state}


def from_old_pickle(pickled: dict[str, Any]) -> Content:
    """For the attributes of an `LSHIndex` that an earlier release pickled."""
    own = pickled | vars(pickled["_search"]) if "_search" in pickled else pickled
    settings = {"features": own["features"], "metric": own["metric"], **own["_settings"]}
    state = {name.lstrip("_"): value for name, value in own.items()}
    if "family" in state:
        state["family"] = state["family"].state_dict()
    return {"settings": settings, "state": state, "attributes": users_attributes(pickled)}


def users_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Those that a subclass or its user set on an index, which a pickle keeps."""
    return {name: value for name, value in attributes.items() if name not in _OWN_ATTRIBUTES}


def _checksum(content: Content) -> str:
    """torch.load does not notice a changed byte in a tensor."""
    digest = hashlib.sha256()

    def include(value: Any) -> None:
        if isinstance(value, dict):
            for key, item in value.items():
                include(key)
                include(item)
        elif isinstance(value, Tensor):
            digest.update(f"{value.dtype} {tuple(value.shape)}".encode())
            digest.update(value.numpy(force=True).ravel().data)
        else:
            digest.update(f"{value!r};".encode())

    include(content)
    return digest.hexdigest()


def _is_whole_zip(path: str | Path) -> bool:
    """By the sums that torch.save writes, unless it was told not to, and torch.load ignores."""
    try:
        with zipfile.ZipFile(path) as archive:
            return not any(part.CRC for part in archive.infolist()) or archive.testzip() is None
    except Exception:  # a changed byte can trip the reader in any way
        return False
