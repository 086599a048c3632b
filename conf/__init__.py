"""The Hydra configs, which are installed as `alsh.conf`."""

from contextlib import suppress
from pathlib import Path

# A defaults list takes no pattern, so the list of the studies' files is made here.
with suppress(ModuleNotFoundError):
    from hydra.core.config_store import ConfigStore

    _names = sorted(path.stem for path in Path(__file__).parent.glob("studies/[!.]*.yaml"))
    ConfigStore.instance().store(
        "all", {"defaults": [*(f"{name}@{name}" for name in _names), "_self_"]}, group="studies"
    )
