"""The one place where users' text files are decoded."""

import codecs
import os
import re
from pathlib import Path

from selfcal.errors import DataError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u2212": "-", "\ufeff": None, "\x1a": None})


def read_text(path: str | os.PathLike[str]) -> str:
    """Read UTF-8, or the encoding that a byte-order mark declares, with every line ending as a newline."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"{path}, line {line}: not {encoding.upper()} text. Save the file as UTF-8.") from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"{path}, line {line}: binary data where text was expected. Save the file as UTF-8 text.")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_TYPOGRAPHY)
