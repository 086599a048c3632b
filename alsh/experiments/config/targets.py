"""Completes the groups of a config that name a user's own code, so that one line is enough."""

from omegaconf import DictConfig, open_dict

from alsh.experiments.own_code import TARGET, keywords_of

OPEN_GROUPS = ("model", "selector", "activation")  # their keys depend on the option
OUR_KEYS = {"model": ("name", "size", "weights"), "selector": ("name",), "activation": ("name",)}


def target_of(cfg: DictConfig, group: str) -> str | None:
    node = cfg.get(group)
    return node.get(TARGET) if isinstance(node, DictConfig) else None


def takes(cfg: DictConfig, key: str) -> bool:
    """Whether the chosen option has a key such as selector.keep, in its file or its signature."""
    group, name, *_ = key.split(".")
    if isinstance(cfg.get(group), DictConfig) and name in cfg[group].keys():  # noqa: SIM118 - `in` would resolve it
        return True
    target = target_of(cfg, group)
    return target is not None and name in keywords_of(target)


def complete(cfg: DictConfig, group: str, built_in: dict[str, list[str]]) -> None:
    """Gives an own option a name that none of ours has, and a model the profile's image size.

    `built_in` has the keys of each of our options. Where a target is laid over one of those, it
    keeps only the keys that it takes.
    """
    if (target := target_of(cfg, group)) is None:
        return
    node, option = cfg[group], cfg.hydra.runtime.choices.get(group)
    taken = {*keywords_of(target), *OUR_KEYS[group]}
    with open_dict(node):
        for key in set(built_in.get(option, ())) - taken:
            node.pop(key, None)
        names = (node.get("name"), option, target.rpartition(".")[2].lower(), target)
        ours = {*built_in, "dense"}
        node.name = next(str(n) for n in names if n and str(n).replace("-", "_") not in ours)
        if group == "model":
            for key, value in {"size": "${profile.model.size}", "weights": None}.items():
                if key not in node.keys():  # noqa: SIM118
                    node[key] = value


def link_activation(cfg: DictConfig) -> None:
    """The group `activation` is a shorter way to set model.activation."""
    if isinstance(cfg.get("activation"), DictConfig) and "model" in cfg:
        own = target_of(cfg, "activation")
        with open_dict(cfg.model):
            cfg.model.activation = "${activation}" if own else "${activation.name}"
