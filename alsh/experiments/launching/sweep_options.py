"""The values that overrides such as a=1,2, range(), choice() and glob() stand for."""

from collections.abc import Sequence

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig

from alsh.experiments.config.composing import BUILT_IN, Source, by_key, compose, options_with
from alsh.experiments.config.loading import load_config
from alsh.experiments.config.mistakes import explained
from alsh.experiments.errors import UserError

_LATER = ("model.", "selector.", "activation.", "search.")


def parse(text: str, source: Source) -> Override:
    with explained([text], source):
        parser = OverridesParser.create(ConfigLoaderImpl(source.search_path()))
        return parser.parse_overrides([text])[0]


def sweep_options(overrides: Sequence[str], source: Source = BUILT_IN) -> dict[str, list[str]]:
    """For each key, one override for each of its values."""
    options = {}
    for text in overrides:
        override = parse(text, source)
        key = override.get_key_element()
        if override.is_interval_sweep():
            raise UserError(
                f"{text}: a sweep takes lists or range(); `alsh search` takes intervals"
            )
        swept = override.is_sweep_override()
        options[key] = [f"{key}={v}" for v in override.sweep_string_iterator()] if swept else [text]
        if not options[key]:
            raise UserError(f"{text} gives no value")
    return options


def narrow_globs(overrides: Sequence[str], source: Source) -> list[str]:
    """A glob leaves out the options that lack a key which another override sets."""
    narrowed = list(overrides)
    for place, text in enumerate(overrides):
        group, _, pattern = text.partition("=")
        if pattern.startswith("glob("):
            keys = [key for key in by_key(overrides) if key.startswith(f"{group}.")]
            owners = [found for key in keys if (found := options_with(key, source))]
            options = parse(text, source).sweep_string_iterator()
            if fitting := [o for o in options if all(o in found for found in owners)]:
                narrowed[place] = f"{group}={','.join(fitting)}"
    return narrowed


def first_job(overrides: Sequence[str], source: Source) -> list[str]:
    """Each override with its first value. A search's intervals are left out."""
    overrides = narrow_globs(overrides, source)
    listed = [text for text in overrides if not parse(text, source).is_interval_sweep()]
    return [value for text in listed for (value, *_) in sweep_options([text], source).values()]


def outline(overrides: Sequence[str], source: Source) -> DictConfig:
    """The first job's config, without the keys that a study or a search applies in its own way."""
    first = [o for o in first_job(overrides, source) if not o.lstrip("+~").startswith(_LATER)]
    with explained(first, source):
        return compose(first, source)


def check_each_value(options: dict[str, list[str]], source: Source) -> DictConfig:
    """So that a wrong name or type stops a sweep before it starts. Returns its first job."""
    return configs_with_each_value(options, source)[0]


def configs_with_each_value(options: dict[str, list[str]], source: Source) -> list[DictConfig]:
    """The first job's, and that one with each other value in turn."""
    first = [values[0] for values in options.values()]
    others = (
        [*first[:position], value, *first[position + 1 :]]
        for position, values in enumerate(options.values())
        for value in values[1:]
    )
    return [load_config(overrides, source) for overrides in (first, *others)]
