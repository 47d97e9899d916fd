"""A small text file of baselines with their weights and phases: one problem for the phase solver.

CSV has a heading line with ``antenna1``, ``antenna2``, ``phase_deg`` or ``phase_rad``, and optionally ``weight``.
JSON has the same names, as an object of lists or a list of objects, which may stand under the key ``baselines``.
"""

from __future__ import annotations

import json
import math
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from selfcal import units
from selfcal._paths import PathLike
from selfcal._text import read_text
from selfcal._words import bytes_in_words
from selfcal.errors import DataError, UsageError
from selfcal.io import text_tables
from selfcal.io.text_limits import check_nesting
from selfcal.io.text_tables import Heading, is_number

MOST_BYTES = 32 * 10**6

_UNITS = {name: units.UNITS["angle"][name] for name in ("deg", "rad")}
_ROLES = {
    "antenna1": r"ant(enna)?1",
    "antenna2": r"ant(enna)?2",
    "weight": r"weights?",
    "phase": r"phases?",
    "deg": r"phases?(in)?deg(rees)?",
    "rad": r"phases?(in)?rad(ians)?",
}
_COLUMNS = "antenna1, antenna2, weight and phase_deg"

Row = tuple[str, dict[str, str]]  # where it stands in the file, and its cells by role


@dataclass(frozen=True, eq=False)
class Baselines:
    """`antenna1` and `antenna2` index `names`; `coherence` is ``weight exp(i phase)``, and follows ``a1 - a2``."""

    names: tuple[str, ...]
    antenna1: np.ndarray
    antenna2: np.ndarray
    coherence: np.ndarray


def read_baselines(path: PathLike, *, phase_unit: str | None = None) -> Baselines:
    """Read CSV or JSON, told apart by content.

    Antennas are names, sorted if all are whole numbers. A column called just ``phase`` is in `phase_unit`, "deg" or
    "rad".
    """
    phase_unit = phase_unit and str(phase_unit).lower()
    if phase_unit not in (None, *_UNITS):
        raise UsageError(f"--phase-unit {phase_unit} is unknown. Choose deg or rad.")
    if Path(path).is_file() and Path(path).stat().st_size > MOST_BYTES:
        raise DataError(
            f"{path} is no UVFITS file, and is too large for a list of baselines, whose limit is "
            f"{bytes_in_words(MOST_BYTES)}. Check the path."
        )
    text = read_text(path)
    rows = _json_rows(text, path) if text.lstrip()[:1] in ("{", "[") else _csv_rows(text, path)
    if not rows:
        raise DataError(f"{path} lists no baselines. Give one a row, with {_COLUMNS}.")
    role = next((role for role in (*_UNITS, "phase") if role in rows[0][1]), "deg")
    weighted = any("weight" in cells for _, cells in rows)

    seen: dict[frozenset[str], str] = {}
    ends, weights, phases = [], [], []
    for where, cells in rows:
        pair = _name(cells, "antenna1", where), _name(cells, "antenna2", where)
        if pair[0] == pair[1]:
            raise DataError(f"{where}: both antennas are {pair[0]}. Leave autocorrelations out.")
        if frozenset(pair) in seen:
            raise DataError(f"{where}: the baseline {pair[0]}-{pair[1]} is given again. Give each baseline once.")
        seen[frozenset(pair)] = where
        ends.append(pair)
        phases.append(_number(cells, role, where))
        weights.append(_number(cells, "weight", where) if weighted else 1.0)
        if weights[-1] < 0:
            raise DataError(f"{where}: the weight {weights[-1]:g} is negative. Give 0 to leave a baseline out.")

    unit = role if role in _UNITS else phase_unit
    if phase_unit not in (None, unit):
        raise UsageError(f"{path} gives its phases in {unit}, not {phase_unit}. Leave --phase-unit out.")
    if unit is None and any(phases):
        raise DataError(
            f"The phases in {path} could be degrees or radians. Call them phase_deg or phase_rad, or give --phase-unit."
        )
    names = list(dict.fromkeys(name for pair in ends for name in pair))
    spellings: dict[str, str] = {}
    for name in names:
        if (other := spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            raise DataError(f"{path}: {other} and {name} may be one antenna. Spell them alike, or rename one.")
    if all(name.isdecimal() for name in names):
        names.sort(key=float)
    index = {name: number for number, name in enumerate(names)}
    first, second = np.array([[index[name] for name in pair] for pair in ends]).T
    return Baselines(tuple(names), first, second, weights * np.exp(1j * _UNITS[unit or "deg"] * np.array(phases)))


def _checked(heading: Heading, where: str) -> Heading:
    """Name the phase's column by its unit. Other columns are ignored, unless they look like a misspelt weight."""
    kinds = ["phase" if role in _UNITS else role for role in (*heading.columns, *heading.repeated)]
    if missing := [kind for kind in ("antenna1", "antenna2", "phase") if kind not in kinds]:
        raise DataError(f"{where}: there is no {missing[0]}. Give {_COLUMNS}.")
    if repeated := [kind for kind in kinds if kinds.count(kind) > 1]:
        raise DataError(f"{where}: {repeated[0]} is given twice. Keep one.")
    if heading.unknown and "weight" not in kinds:
        raise DataError(f"{where}: {heading.unknown[0]!r} is unknown, and there is no weight. Give {_COLUMNS}.")
    columns = dict(heading.columns)
    if "phase" in columns and (stated := heading.unit("phase")):
        if not (unit := next((unit for unit in _UNITS if _UNITS[unit] == units.factor(stated, "angle")), "")):
            raise DataError(f"{where}: the phase is in {stated}. Give phase_deg or phase_rad.")
        columns[unit] = columns.pop("phase")
    return replace(heading, columns=columns)


def _csv_rows(text: str, path: PathLike) -> list[Row]:
    lines = text.split("\n")
    if not (heading := text_tables.find_heading(lines, _ROLES, {"antenna1", "antenna2"}.issubset)):
        raise DataError(f"{path} has no heading line. Start it with {_COLUMNS}, or give a Measurement Set or UVFITS.")
    heading, rows = _checked(heading, f"{path}, line {heading.line}"), []
    for number, cells in text_tables.rows(lines, heading, path):
        where = f"{path}, line {number}"
        if any(cells[len(heading.titles) :]):
            raise DataError(f"{where}: there are more values than headings. Use decimal points, or semicolons between.")
        rows.append((where, heading.cells(cells)))
    return rows


def _json_rows(text: str, path: PathLike) -> list[Row]:
    check_nesting(text, path)
    try:
        found: Any = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except ValueError as error:
        raise DataError(f"{path} is not valid JSON: {error}. Correct it, or give CSV.") from error
    if isinstance(found, dict):
        found = found.get("baselines", found)
    if isinstance(found, dict):
        unknown = Heading.of(list(found), _ROLES).unknown
        titles = [key for key, values in found.items() if isinstance(values, list) or key not in unknown]
        heading = _checked(Heading.of(titles, _ROLES), str(path))
        columns = {titles[place]: found[titles[place]] for place, _ in heading.columns.values()}
        if not all(isinstance(values, list) for values in columns.values()) or len(set(map(len, columns.values()))) > 1:
            raise DataError(
                f"{path}: {', '.join(columns)} must be lists of one length. Give a value for each baseline."
            )
        found = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    if not isinstance(found, list) or not all(isinstance(item, dict) for item in found):
        raise DataError(f"{path} is not a list of baselines. Give objects with {_COLUMNS}.")
    rows = []
    for number, item in enumerate(found, 1):
        where = f"{path}, baseline {number}"
        cells = [value.strip() if isinstance(value, str) else "" for value in item.values()]
        rows.append((where, _checked(Heading.of(list(item), _ROLES), where).cells(cells)))
    return rows


def _name(cells: dict[str, str], role: str, where: str) -> str:
    if not cells.get(role):
        raise DataError(f"{where}: {role} is missing. Give a name or a number.")
    whole = re.fullmatch(r"0*(\d+)([.,]0*)?", cells[role])  # spreadsheets turn 01 into 1, and 1 into 1.0
    return whole[1] if whole else unicodedata.normalize("NFC", cells[role])


def _number(cells: dict[str, str], role: str, where: str) -> float:
    text = cells.get(role, "")
    plain = text.removesuffix("°").rstrip() if role == "deg" else text
    if not (is_number(plain) and math.isfinite(float(plain))):
        name = "weight" if role == "weight" else "phase"
        cause = f"the {name} {text[:40]!r} is not a finite number" if text else f"the {name} is missing"
        raise DataError(f"{where}: {cause}. Write it like 0.25, or remove the baseline.")
    return float(plain)
