"""The one place where users' text files are decoded."""

import json
import os
import re

from selfcal._words import bytes_in_words
from selfcal.errors import DataError

MAX_TEXT_BYTES = 256 * 10**6

_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u2212": "-", "\ufeff": None, "\x1a": None})


def read_text(path: str | os.PathLike[str]) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with every line ending as a newline."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)  # a pipe has no size to ask for
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(raw) > MAX_TEXT_BYTES:
        limit = bytes_in_words(MAX_TEXT_BYTES, 3)
        raise DataError(f"{path} is too large: the limit for a text file is {limit}. Check the path, or shorten it.")
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"{path}, line {line}: not {error.encoding.upper()} text. Save the file as UTF-8.") from error
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"{path}, line {line}: binary data where text was expected. Save the file as UTF-8 text.")
    return re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n").translate(_TYPOGRAPHY)
