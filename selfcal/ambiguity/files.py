"""Reading a float solution from JSON, npz or a table of numbers. The format is told by content."""

import json
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._text import read_text
from selfcal.errors import DataError
from selfcal.lattice.checks import real_array
from selfcal.lattice.results import Floats

REQUIRED = ("estimate", "covariance")
OPTIONAL = ("parameters", "parameter_covariance", "cross_covariance")

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+]?(\.?\d|nan\b|inf(inity)?\b)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")


def read_problem(path: str | os.PathLike[str]) -> dict[str, Floats]:
    """Return ``estimate`` and ``covariance``, and the three arrays of the real parameters if the file has them."""
    if Path(path).is_file() and zipfile.is_zipfile(path):
        return _named(_load_archive(path), path)
    text = read_text(path)
    if not re.search(r'^\s*\{\s*("|\}|\'|$)', text, re.MULTILINE):
        return _table(text, path)
    try:
        return _named(json.loads(text, object_pairs_hook=lambda pairs: _unique(pairs, path)), path)
    except json.JSONDecodeError as error:
        raise DataError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None


def _load_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return {name: archive[name] if name in REQUIRED + OPTIONAL else None for name in archive.files}
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"{path} is not an npz file of plain arrays ({error}): write it with numpy.savez") from None


def _unique(pairs: list[tuple[str, Any]], path: str | os.PathLike[str]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    for name in REQUIRED + OPTIONAL:
        if names.count(name) > 1:
            raise DataError(f"{path} gives {name} twice: keep one")
    return dict(pairs)


def _named(content: dict[str, Any], path: str | os.PathLike[str]) -> dict[str, Floats]:
    wanted = REQUIRED + OPTIONAL if any(name in content for name in OPTIONAL) else REQUIRED
    missing = [name for name in wanted if name not in content]
    if missing:
        raise DataError(
            f"{path} has no {' and no '.join(missing)}: it needs {', '.join(wanted)}, "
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


def _data_lines(text: str) -> dict[int, str]:
    """The lines by number, less comments, labels without digits, and headings above the first row."""
    lines: dict[int, str] = {}
    for number, whole in enumerate(text.split("\n"), 1):
        line = re.split("[#%](?!N/A|[A-Z/0]+[!?])", whole)[0].strip()  # a spreadsheet's #DIV/0! is no comment
        cells = re.findall(r"[^\s,;\"']+", line)
        numbers = [bool(_STARTS_LIKE_A_NUMBER.match(cell)) for cell in cells]
        if any(numbers) and (lines or numbers[0] or 2 * sum(numbers) > len(cells)):
            lines[number] = line
    return lines


def _table(text: str, path: str | os.PathLike[str]) -> dict[str, Floats]:
    """The estimate is the first row, above the covariance, or the first column, beside it."""
    lines = _data_lines(text)
    body = "\n".join(lines.values())
    if not body:
        raise DataError(f"{path} holds no rows of numbers: give the estimate on one line, then the covariance")
    decimal_comma = ";" in body or ("." not in body and bool(re.search(r"\d[ \t]+[-+]?\d", body)))
    separator = r"\s*;\s*|\s+" if decimal_comma else r"\s*,\s*|\s+"
    rows = {
        number: [cell.strip("\"'") for cell in re.split(separator, line.rstrip(",; \t"))]
        for number, line in lines.items()
    }
    commas = [cell for row in rows.values() for cell in row if "," in cell]
    if commas and ("." in body or all(_MAYBE_THOUSANDS.fullmatch(cell) for cell in commas)):
        raise DataError(
            f"{path}: the comma in {commas[0]} may mark decimals or thousands. Use points for decimals only"
        )
    width = len(next(iter(rows.values())))
    for number, row in rows.items():
        for cell in row:
            if not _NUMBER.fullmatch(cell.replace(",", ".")):
                raise DataError(f"{path}, line {number}: {cell[:40]!r} is not a number")
        if len(row) != width:
            raise DataError(f"{path}, line {number}: {len(row)} numbers, but the first row has {width}. Give full rows")
    spelling = str.maketrans(",dD", ".ee")  # Fortran writes 1.0D-03
    table = np.array([[float(cell.translate(spelling)) for cell in row] for row in rows.values()])
    if len(table) == width + 1:
        return _named({"estimate": table[0], "covariance": table[1:]}, path)
    if len(table) == width - 1:
        return _named({"estimate": table[:, 0], "covariance": table[:, 1:]}, path)
    raise DataError(
        f"{path} has {len(table)} rows of {width} numbers. For n integers it needs n + 1 rows of n (the estimate, "
        "then the covariance) or n rows of n + 1 (the estimate in the first column)"
    )
