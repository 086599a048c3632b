"""Parses numbers and labels in the many ways that files spell them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")  # as accountants write them
_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(\3\d{{3}})*)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def readings(text: str) -> dict[str, float]:
    """The number's value by decimal mark: 1,5 has one reading, 1,500 has two, and a word none."""
    text = text.strip().translate(_FULL_WIDTH)
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    return {
        mark: float(re.sub(f"[{other}' ]", "", text).replace(",", "."))
        for mark, other in (".,", ",.")
        if _BY_DECIMAL_MARK[mark].fullmatch(text)
    }


def is_number(text: str) -> bool:
    return bool(readings(text))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some of these numbers cannot be read without."""
    return {next(iter(found)) for found in map(readings, texts) if len(found) == 1}


def unify_labels(labels: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """Each label's commonest spelling, and notes on those merged or kept apart.

    Spellings are one label if they differ in case, spacing, letter width or a final full stop.
    """
    counts = Counter(labels)
    groups: dict[str, list[str]] = defaultdict(list)
    for label, _ in counts.most_common():
        groups[_bare(label).casefold()].append(label)
    notes = []
    if telling := next(filter(_case_has_meaning, groups.values()), None):
        notes.append(f"labels that differ in case, as {telling[0]!r} and {telling[1]!r}, are kept")
        groups = defaultdict(list)
        for label, _ in counts.most_common():
            groups[_bare(label)].append(label)
    spelling: dict[str, str] = {}
    for group in groups.values():
        usual = unicodedata.normalize("NFC", group[0])
        spelling |= dict.fromkeys(group, usual)
        if others := [label for label in group if unicodedata.normalize("NFC", label) != usual]:
            notes.append(f"the label {usual!r} is also spelled {', '.join(map(repr, others))}")
    return spelling, notes


def _bare(label: str) -> str:
    words = " ".join(unicodedata.normalize("NFC", label).translate(_FULL_WIDTH).split())
    return re.sub(r"(?<=\w)\.$", "", words)


def _case_has_meaning(group: list[str]) -> bool:
    """As in the letters a and A or the genotypes AaBb and aabb, and not in Yes and yes."""
    forms = set(map(_bare, group))
    return len(forms) > 1 and any(
        len(set(filter(str.isalpha, form.casefold()))) == 1
        or form not in (form.lower(), form.upper(), form.capitalize(), form.title())
        for form in forms
    )
