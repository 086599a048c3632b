"""Finds a text file's encoding, and decodes it."""

import codecs
import re

from alsh.experiments.data.sources import Entry
from alsh.experiments.errors import UserError

_PLAIN = {
    "\N{MINUS SIGN}": "-",
    "\N{NO-BREAK SPACE}": " ",
    "\N{NARROW NO-BREAK SPACE}": " ",
    "\N{THIN SPACE}": " ",
    "\r\n": "\n",
    "\r": "\n",
}
_PADDING = re.compile(r'\0+(?=[\n\t,;|"]|$)')  # as fixed-width exports leave
_CONTROL = re.compile(r"[\0-\x08]")
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode(entry: Entry) -> tuple[str, list[str]]:
    """The text with plain line ends, spaces and minus signs, and a note if it had to be guessed."""
    content, notes = entry.read(), []
    not_text = UserError(f"{entry} is not text, or is cut off in the middle of a character")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UserError(f"{entry} is a workbook or an archive, not text; save the sheet as CSV")
    encoding = _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding:
            raise not_text from error
        # Numbers read alike in every code page, and labels only have to stay distinct.
        text = _UNDECODED.sub(_as_western, content.decode("utf-8-sig", "surrogateescape"))
        line = content.count(b"\n", 0, error.start) + 1
        notes.append(
            f"{entry}, line {line}: not UTF-8, so read as Windows-1252. "
            "If labels look wrong, save the file as UTF-8"
        )
    for fancy, plain in _PLAIN.items():
        text = text.replace(fancy, plain)
    text = text.rstrip("\x1a")
    if "\0" in text and _CONTROL.search(text := _PADDING.sub("", text)):
        raise not_text
    return text, notes


def _marked_encoding(content: bytes) -> str | None:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return None


def _as_western(match: re.Match[str]) -> str:
    byte = match[0].encode("utf-8", "surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")  # cp1252 has five gaps
