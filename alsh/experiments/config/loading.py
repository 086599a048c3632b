"""From a user's overrides to a config in which every key and type is checked."""

from collections.abc import Sequence

from omegaconf import DictConfig, open_dict

from alsh.experiments.config.composing import BUILT_IN, Source, by_key, compose
from alsh.experiments.config.mistakes import explained
from alsh.experiments.config.schema import check_config


def load_config(overrides: Sequence[str], source: Source = BUILT_IN) -> DictConfig:
    """The config, without Hydra's own node. A mistake raises a UserError that explains it."""
    with explained(overrides, source):
        cfg = compose(overrides, source)
        with open_dict(cfg):
            del cfg["hydra"]
        check_config(cfg, [key.lstrip("+") for key in by_key(overrides) if key.startswith("+")])
    return cfg
