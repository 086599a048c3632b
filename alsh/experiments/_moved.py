"""Keeps the import paths of 0.1.0, where studies/ and reports/ were flat folders."""

from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_SHARED = {
    "studies": "full_size ncnn_export peers pruning replacement runner setup small_models "
    "tabular_models trained wide_output",
    "reports": "build losses output replacement tables",
}
_RENAMED = {
    "Setup": "StudySetup",
    "score": "score_model",
    "scored": "score_run",
    "scored_method": "score_method",
}


def _new_home(old: str) -> str | None:
    from alsh.experiments.catalog import CATALOG

    homes = {"timing": "harness.timing", "reports": "harness"}
    homes["reports.sweep"] = "harness.sweep_report"
    for folder, names in _SHARED.items():
        homes |= {f"{folder}.{name}": f"harness.{name}" for name in names.split()}
        homes |= {f"{folder}.{s.key}": f"studies.{s.folder}.{s.key}" for s in CATALOG.values()}
    return homes.get(old.removeprefix(f"{__package__}."))


class MovedModules(Loader):
    """The last finder on `sys.meta_path`, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if not name.startswith(f"{__package__}.") or _new_home(name) is None:
            return None
        return ModuleSpec(name, self, is_package=name.endswith(".reports"))

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(f"{__package__}.{_new_home(module.__name__)}"))
        vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})
        vars(module).update({old: names[new] for old, new in _RENAMED.items() if new in names})
