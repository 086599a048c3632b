"""The studies under studies/. Their source is read, not imported, so that `alsh --help` is quick."""

import ast
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from alsh.experiments.errors import UserError, did_you_mean


@dataclass(frozen=True)
class Study:
    """A study's name, summary and outputs.

    The study `a-b` is the module studies/FOLDER/a_b.py, set by conf/studies/a_b.yaml.
    """

    key: str
    folder: str
    paper: str  # the folder's docstring
    summary: str  # the first line of the module's
    outputs: tuple[
        str, ...
    ]  # the module's OUTPUTS: a paper's numbered tables and figures, or aliases
    defines: frozenset[str] = frozenset()  # its functions' names
    part_of: str = ""  # the module's PART_OF: the study that runs it too

    @classmethod
    def read(cls, path: Path) -> "Study":
        module, folder = (ast.parse(p.read_bytes()) for p in (path, path.with_name("__init__.py")))
        paper, summary = ((ast.get_docstring(t) or "").partition("\n")[0] for t in (folder, module))
        constants = {
            name: ast.literal_eval(node.value)
            for node in module.body
            if isinstance(node, ast.Assign)
            and (name := ast.unparse(node.targets[0])) in ("OUTPUTS", "PART_OF")
        }
        outputs, whole = tuple(constants.get("OUTPUTS", ())), constants.get("PART_OF", "")
        defines = frozenset(node.name for node in module.body if isinstance(node, ast.FunctionDef))
        return cls(path.stem, path.parent.name, paper.rstrip("."), summary, outputs, defines, whole)

    @property
    def name(self) -> str:
        return self.key.replace("_", "-")

    def load(self) -> ModuleType:
        return import_module(f"{__package__}.studies.{self.folder}.{self.key}")


def _place(study: Study) -> tuple[object, ...]:
    """The thesis first, its tables before its figures; then our own work; then the other papers."""
    numbers = [name.removeprefix("table-") for name in study.outputs if "." in name]
    within = study.part_of or study.key, bool(study.part_of)
    return study.folder != "thesis", study.folder != "own", study.folder, numbers, *within


_MODULES = sorted(
    map(Study.read, Path(__file__).parent.glob("studies/[a-z]*/[a-z]*.py")), key=_place
)
# A module that can only report reads the records of a study that was merged into another.
REPORTS = {study.name: study for study in _MODULES if "report" in study.defines}
CATALOG = {name: study for name, study in REPORTS.items() if "measure" in study.defines}
THESIS = {name: study.outputs for name, study in CATALOG.items() if study.folder == "thesis"}
OTHERS = tuple(name for name in CATALOG if name not in THESIS)
STUDIES = tuple(CATALOG)
CHOICES = ("5.1", "5.2", "5.3", "5.4", "5.5", "figure-5.1 to figure-5.8", *OTHERS, "thesis", "all")


def studies_for(names: list[str]) -> list[str]:
    known = {"thesis": list(THESIS), "all": list(STUDIES)}
    for study in CATALOG.values():
        for name in filter(None, (study.name, study.part_of, *study.outputs)):
            known[name] = known[name.removeprefix("table-")] = [*known.get(name, []), study.name]
    for name in names:
        if name not in known:
            hint = did_you_mean(name, known)
            raise UserError(f"unknown table {name!r}; choose from {', '.join(CHOICES)}.{hint}")
    return list(dict.fromkeys(study for name in names for study in known[name]))


def listing() -> str:
    lines = []
    for paper in dict.fromkeys(study.paper for study in CATALOG.values()):
        lines += [paper]
        lines += [
            f"  {'  with ' * bool(s.part_of) + s.name:<22}{s.summary}"
            for s in CATALOG.values()
            if s.paper == paper
        ]
    return "\n".join([*lines, "", "To run one: alsh reproduce NAME"])
