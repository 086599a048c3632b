"""Which study makes which result. Free of heavy imports, so that `alsh --help` can list them.

A study `a-b` measures in studies/a_b.py and is reported by reports/a_b.py.
"""

from alsh.experiments.errors import UserError

THESIS = {
    "settings": ("table-5.2",),
    "top-replacement": ("table-5.3",),
    "deep-replacement": ("table-5.4", "figure-5.6"),
    "buckets": ("table-5.5", "figure-5.7", "figure-5.8"),
    "batch-time": ("table-5.1",),
    "layer-time": ("figure-5.1", "figure-5.2", "figure-5.3", "figure-5.4", "figure-5.5"),
}
OTHERS = (
    "bench",
    "runtimes",
    "schedules",
    "families",
    "selection",
    "frontier",
    "hashed-mnist",
    "spinner-speed",
    "cross-polytope",
    "kernel-approximation",
    "newton-sketch",
    "structured-networks",
    "lsh-search",
    "lsh-linear",
    "representer",
)
STUDIES = (*THESIS, *OTHERS)
CHOICES = ("5.1", "5.2", "5.3", "5.4", "5.5", "figure-5.1 to figure-5.8", *OTHERS, "thesis", "all")


def studies_for(names: list[str]) -> list[str]:
    known = {"thesis": list(THESIS), "all": list(STUDIES)} | {study: [study] for study in STUDIES}
    for study, outputs in THESIS.items():
        for output in outputs:
            known[output] = known[output.removeprefix("table-")] = [study]
    for name in names:
        if name not in known:
            raise UserError(f"unknown table {name!r}; choose from {', '.join(CHOICES)}")
    return list(dict.fromkeys(study for name in names for study in known[name]))
