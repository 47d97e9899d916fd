"""Reading a float solution from JSON, npz, a MAT-file or a table of numbers. The format is told by content."""

import json
import os
import re
import zipfile
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._nesting import MAX_NESTING, too_deep
from selfcal._text import read_text
from selfcal._words import bytes_in_words
from selfcal.errors import DataError, first_line
from selfcal.io import text_tables
from selfcal.lattice.checks import real_array
from selfcal.lattice.results import Floats

REQUIRED = ("estimate", "covariance")
OPTIONAL = ("parameters", "parameter_covariance", "cross_covariance")
#: What GNSS programs call the same arrays, in lower case and without underscores.
ALIASES = {
    "estimate": ("ahat", "afloat", "a"),
    "covariance": ("qahat", "qaa", "qa", "qhat", "q"),
    "parameters": ("bhat", "bfloat"),
    "parameter_covariance": ("qbhat", "qbb", "qb"),
    "cross_covariance": ("qab", "qahatbhat", "qba", "qbhatahat"),
}
#: For a MATLAB file, or the unpacked arrays of an npz file: the covariance of 11,000 integers.
MAX_BINARY_BYTES = 10**9

_STRING_OR_COMMENT = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|[#%].*')
_NUMBER = re.compile(r"[-+]?((\d++\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+]?(\.?\d|nan\b|inf(inity)?\b)", re.IGNORECASE)
_LABEL = re.compile(r"(?!(nan?|n/a|null|none|inf(inity)?)$)[^\W\d]|\d+[a-z]\w*$", re.IGNORECASE)


def read_problem(path: str | os.PathLike[str]) -> dict[str, Floats]:
    """Return ``estimate`` and ``covariance``, and the three arrays of the real parameters if the file has them."""
    path = os.path.expanduser(path)
    if _is_matlab(Path(path)):
        return _named(_load_matlab(path), path)
    if Path(path).is_file() and zipfile.is_zipfile(path):
        return _named(_load_archive(path), path)
    text = read_text(path)
    if too_deep(_STRING_OR_COMMENT.sub("", text)):
        raise DataError(f"{path} is nested too deeply, past the limit of {MAX_NESTING} brackets: give plain rows")
    if not re.search(r'^[^\S\n]*\{\s*("|\}|\'|$)', text, re.MULTILINE):
        return _table(text, path)
    try:
        return _named(json.loads(text, parse_int=float, object_pairs_hook=lambda pairs: _unique(pairs, path)), path)
    except json.JSONDecodeError as error:
        raise DataError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None


def _check_size(size: int, path: str | os.PathLike[str]) -> None:
    if size > MAX_BINARY_BYTES:
        limit = bytes_in_words(MAX_BINARY_BYTES)
        raise DataError(f"{path} holds more than the limit of {limit}: save the estimate and its covariance alone")


def _is_matlab(path: Path) -> bool:
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        start = file.read(20)
    # Version 4 has no signature, but starts with small 32-bit numbers.
    return bool(re.match(rb"MATLAB \S+ MAT-file", start)) or (path.suffix.lower() == ".mat" and b"\0\0" in start)


def _load_matlab(path: str | os.PathLike[str]) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.sparse import issparse

    _check_size(os.path.getsize(path), path)
    try:
        content = {name: value for name, value in loadmat(path, simplify_cells=True).items() if name[:2] != "__"}
    except Exception as error:  # a damaged file can raise anything
        cause = "version 7.3" if isinstance(error, NotImplementedError) else first_line(error)
        raise DataError(f"Cannot read the MATLAB file {path} ({cause}). Write it again with save -v7") from None
    if len(content) == 1 and isinstance(struct := next(iter(content.values())), dict):
        content = struct
    return {name: value.toarray() if issparse(value) else value for name, value in content.items()}


def _load_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            read = [each for each in archive.zip.infolist() if _meaning(each.filename.removesuffix(".npy"))]
            _check_size(sum(each.file_size for each in read), path)
            return {name: archive[name] if _meaning(name) else None for name in archive.files}
    except DataError:
        raise
    except Exception as error:  # a damaged file can raise anything
        cause = first_line(error)
        raise DataError(f"{path} is not an npz file of plain arrays ({cause}): write it with numpy.savez") from None


def _unique(pairs: list[tuple[str, Any]], path: str | os.PathLike[str]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    for name in REQUIRED + OPTIONAL:
        if names.count(name) > 1:
            raise DataError(f"{path} gives {name} twice: keep one")
    return dict(pairs)


def _meaning(name: str) -> str | None:
    plain = name.lower().replace("_", "")
    return next((ours for ours, theirs in ALIASES.items() if name == ours or plain in theirs), None)


def _renamed(content: dict[str, Any], path: str | os.PathLike[str]) -> dict[str, Any]:
    """Translate the names of `ALIASES`. The real parameters are taken only if all three arrays are there."""
    names = {ours: [name for name in content if _meaning(name) == ours] for ours in ALIASES}
    if any(name in content for name in REQUIRED) or not all(names[ours] for ours in REQUIRED):
        return content
    arrays = {}
    for ours in ALIASES if all(names.values()) else REQUIRED:
        # Beside `ahat`, a bare `a` or `Q` is something else. Qab and Qba say the same.
        name, *others = [name for name in names[ours] if len(name) > 1] or names[ours]
        if others and ours != "cross_covariance":
            raise DataError(f"{path} holds both {name} and {others[0]}: keep the one that is the {ours}")
        arrays[ours] = real_array(content[name], name)
        if ours == "cross_covariance" and re.match("q_?b", name, re.IGNORECASE):
            arrays[ours] = arrays[ours].T
    return arrays


def _named(content: dict[str, Any], path: str | os.PathLike[str]) -> dict[str, Floats]:
    content = _renamed(content, path)
    wanted = REQUIRED + OPTIONAL if any(name in content for name in OPTIONAL) else REQUIRED
    missing = [name for name in wanted if name not in content]
    if missing:
        raise DataError(
            f"{path} has no {' and no '.join(missing)}: it needs {', '.join(wanted)} (or ahat and Qahat), "
            f"but holds {', '.join(list(content)[:8]) or 'nothing'}"
        )
    arrays = {name: real_array(content[name], name) for name in wanted}
    for name in {"estimate", "parameters"} & set(arrays):
        if sum(length > 1 for length in arrays[name].shape) <= 1:  # MATLAB has only rows and columns
            arrays[name] = arrays[name].reshape(-1)
        real_array(arrays[name], name, 1)
    for name in {"covariance", "parameter_covariance"} & set(arrays):
        arrays[name] = arrays[name].reshape(1, 1) if arrays[name].size == 1 else arrays[name]
    if "cross_covariance" in arrays and arrays["cross_covariance"].ndim < 2:
        cross = arrays["cross_covariance"].reshape(-1)
        arrays["cross_covariance"] = cross[:, None] if len(arrays["parameters"]) == 1 else cross[None]
    return arrays


def _data_rows(text: str, path: str | os.PathLike[str]) -> dict[int, list[str]]:
    """The rows by line number, less labels without digits, and headings above the first row."""
    rows: dict[int, list[str]] = {}
    for number, cells in text_tables.rows(re.sub(r"%|(?<=\d)#", " # ", text).split("\n"), None, path):
        cells = [word for cell in cells for word in cell.split() or [""]]
        while not cells[-1]:
            cells.pop()
        numbers = [bool(_STARTS_LIKE_A_NUMBER.match(cell)) for cell in cells if cell]
        if any(numbers) and (rows or numbers[0] or 2 * sum(numbers) > len(numbers)):
            rows[number] = cells
    return rows


def _unlabelled(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """Drop the leading columns that name every row. The first row, which may be the estimate, can go without."""

    def is_label(cell: str) -> bool:
        return bool(_LABEL.match(cell)) and not _NUMBER.fullmatch(cell)

    def leading(row: list[str], skipped: Callable[[str], bool]) -> int:
        return sum(1 for _ in takewhile(skipped, row[:-1]))

    count = min(leading(row, is_label) for row in list(rows.values())[len(rows) > 1 :])
    return {
        number: row[min(count, leading(row, lambda cell: not cell or is_label(cell))) :] for number, row in rows.items()
    }


def _table(text: str, path: str | os.PathLike[str]) -> dict[str, Floats]:
    """The estimate is the first row, above the covariance, or the first column, beside it."""
    if not (rows := _data_rows(text, path)):
        raise DataError(f"{path} holds no rows of numbers: give the estimate on one line, then the covariance")
    rows = _unlabelled(rows)
    n = len(rows) // 2
    if n > 1 and [len(row) for row in rows.values()] == [1] * n + [n] * n:  # a column above, as save -ascii writes
        rows = {min(rows): [row[0] for row in rows.values()][:n], **dict(list(rows.items())[n:])}
    width = len(next(iter(rows.values())))
    for number, row in rows.items():
        for cell in row:
            if not _NUMBER.fullmatch(cell):
                raise DataError(
                    f"{path}, line {number}: {cell[:40]!r} is not a number. "
                    "Labels may head the columns or start every row, and begin with a letter"
                )
        if len(row) != width:
            raise DataError(f"{path}, line {number}: {len(row)} numbers, but the first row has {width}. Give full rows")
    spelling = str.maketrans("dD", "ee")  # Fortran writes 1.0D-03
    table = np.array([[float(cell.translate(spelling)) for cell in row] for row in rows.values()])
    if len(table) == width - 2 == len({number for number in table[:, 0] if number.is_integer()}):  # numbered rows
        table, width = table[:, 1:], width - 1
    if len(table) == width + 1:
        return _named({"estimate": table[0], "covariance": table[1:]}, path)
    if len(table) == width - 1:
        return _named({"estimate": table[:, 0], "covariance": table[:, 1:]}, path)
    raise DataError(
        f"{path} has {len(table)} rows of {width} numbers. For n integers it needs n + 1 rows of n (the estimate, "
        "then the covariance) or n rows of n + 1 (the estimate in the first column)"
    )
