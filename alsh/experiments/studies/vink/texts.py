"""The public texts that the studies of language models read."""

from importlib.util import find_spec
from pathlib import Path

from alsh.experiments.errors import UserError
from alsh.experiments.harness.setup import StudySetup

_MARGIN = 0.05  # of a book, at each end, which holds its title pages and licence


def read_text(setup: StudySetup, name: str) -> str:
    """A module of Python's own library, or a book in the data folder, without its line breaks."""
    if name.endswith(".py") and (module := find_spec(name.removesuffix(".py"))) and module.origin:
        return Path(module.origin).read_text(encoding="utf-8")
    if (path := setup.data_file(name)) is None:
        raise UserError(
            f"{name} is not in the data folder. The default texts are Project Gutenberg's, such as "
            "https://www.gutenberg.org/ebooks/1342 for 1342-0.txt; any plain text will do."
        )
    try:
        text = path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:  # the older books
        text = path.read_text(encoding="latin-1")
    margin = int(_MARGIN * len(text))
    return " ".join(text[margin : len(text) - margin].split())
