"""What all the readers share: the decoding of text, and what is asked of a file."""

import codecs
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass

_MARKS = (  # UTF-32 comes first, since its mark begins like that of UTF-16
    ("utf-32", (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    ("utf-16", (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)
# Each stray byte keeps a letter of its own, so that different names never merge.
_STRAYS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


@dataclass(frozen=True)
class Wanted:
    """The array that a file should hold."""

    name: str
    length: int | None = None  #: None for the matrix, which sets the lengths of the others
    labels: Sequence[str] | None = None  #: of its rows, where another file gave them
    missing: bool = False  #: whether a missing value may pass, as NaN
    infinite: bool = False


def decode(raw: bytes) -> tuple[str, bool]:
    """Return the text with Unix line ends, and whether its code page had to be guessed."""
    encoding = next((name for name, marks in _MARKS if raw.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")
    is_guessed = not text.isascii() and bool(re.search("[\udc80-\udcff]", text))
    text = (text.translate(_STRAYS) if is_guessed else text).rstrip("\x1a")
    # Python's csv module writes "\r\r\n" on Windows unless told otherwise.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), is_guessed


def note(remark: str) -> None:
    """Tell the user of a reading that might not be the one meant."""
    print(f"lsops: note: {printable(remark)}", file=sys.stderr)


def printable(text: str) -> str:
    """Spell out the characters of a file that would steer a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def listing(names: Sequence[str], most: int = 12) -> str:
    """Name the first few of what may be very many."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:40]) for name in names[:most]) + more
