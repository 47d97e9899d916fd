"""The one reader of tables in text, as spreadsheets, catalogues and people write them."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from selfcal import units
from selfcal._paths import PathLike
from selfcal.errors import DataError

_MARKS = ";|,\t "
_SINGLE_QUOTES = re.compile(r"""(?<![^\s,;|])'([^'"]*)'(?![^\s,;|])""")
# Neither a name such as A#1 nor a spreadsheet's #DIV/0! starts a comment.
_COMMENT = re.compile(r'("[^"]*"|(?<=\w)#\d|#(?:N/A|[A-Z/0]+[!?]))|#.*|^\s*!.*')
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eEdD][-+]?\d+)?°?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\]|/\s*(\w+)|\sin\s+(\w+)|(°))")
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_HEADING_WITHIN = 200  # lines from the top


@dataclass(frozen=True)
class Heading:
    """The line that names the columns. `columns` gives the place and the stated unit of each role that is present."""

    titles: list[str]
    columns: dict[str, tuple[int, str]]
    repeated: list[str]
    unknown: list[str]
    line: int = 0
    commented: bool = False
    mark: str = ","

    @classmethod
    def of(cls, titles: list[str], roles: Mapping[str, str]) -> Heading:
        """`roles` gives each one's titles as a pattern, which ignores case, units and all but letters and digits."""
        named = [(place, *_role(title, roles)) for place, title in enumerate(titles)]
        present = [role for _, role, _ in named if role]
        columns = {role: (place, unit) for place, role, unit in reversed(named) if role}
        unknown = [titles[place] for place, role, _ in named if titles[place] and not role]
        return cls(titles, columns, [role for role in columns if present.count(role) > 1], unknown)

    def unit(self, role: str) -> str:
        return self.columns[role][1]

    def cells(self, row: list[str]) -> dict[str, str]:
        """Name the cells of a row. Those beyond its end are empty."""
        return {role: row[place] if place < len(row) else "" for role, (place, _) in self.columns.items()}


def find_heading(
    lines: list[str], roles: Mapping[str, str], enough: Callable[[Collection[str]], bool]
) -> Heading | None:
    """Find the last line above the numbers, a comment or not, that names `enough` roles."""
    found = None
    for number, line in enumerate(lines[:_HEADING_WITHIN], 1):
        commented = line.lstrip().startswith(("#", "!"))
        numeric = [is_number(cell.replace(",", ".")) for cell in _split(line, None)]
        if not commented and sum(numeric) > (0 if found else 1 if len(numeric) < 4 else 2):
            break
        text = re.sub(r"^\s*[#!]+\s*(\w+\s*:)?", "", line)
        for mark in _MARKS:
            heading = Heading.of(_cells(re.sub(r"\s+(?=[(\[])", "", text) if mark == " " else text, mark), roles)
            if enough(heading.columns) and not any(map(is_number, heading.titles)):
                found = replace(heading, line=number, commented=commented, mark=mark)
                break
        if found and not found.commented:
            return _with_units_below(found, lines)
    return found


def _with_units_below(heading: Heading, lines: list[str]) -> Heading:
    """Take in the row of units, and the rule, that catalogues put below their heading."""
    for line in lines[heading.line : heading.line + 2]:
        cells = [cell.strip("()[]-= ") for cell in _split(line, heading)]
        if any(re.search(r"\d", cell) for cell in cells) or (any(cells) and not any(map(_is_unit, cells))):
            break
        below = heading.cells(cells)
        columns = {role: (place, below[role] or unit) for role, (place, unit) in heading.columns.items()}
        heading = replace(heading, line=heading.line + 1, columns=columns)
    return heading


def _is_unit(text: str) -> bool:
    return any(units.factor(text, kind) for kind in units.UNITS)


def rows(lines: list[str], heading: Heading | None, path: PathLike) -> list[tuple[int, list[str]]]:
    """Give the number and cells of each line below the heading, less comments, blank rows, totals and repeats.

    Decimal commas become points. A file in which they could mark thousands is refused.
    """
    start = heading.line if heading else 0
    found: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines[start:], start + 1):
        cells = _split(_COMMENT.sub(r"\1", line), heading)
        if any(cells) and not (heading and cells == heading.titles) and not (found and cells[0].lower() in _SUMMARIES):
            found.append((number, cells))

    def values() -> Iterator[tuple[int, list[str], int]]:
        for number, cells in found:
            places = [place for place, _ in heading.columns.values()] if heading else range(len(cells))
            yield from ((number, cells, place) for place in places if place < len(cells))

    if commas := [(number, cells, place) for number, cells, place in values() if _has_comma(cells[place])]:
        points = any("." in cells[place] and is_number(cells[place]) for _, cells, place in values())
        doubtful = points or all(_THOUSANDS.fullmatch(cells[place]) for _, cells, place in commas)
        for number, cells, place in commas:
            if doubtful or not _DECIMAL_COMMA.fullmatch(cells[place]):
                raise DataError(
                    f"{path}, line {number}: the comma in {cells[place][:40]} may mark decimals or thousands. "
                    "Use points for decimals, and nothing for thousands."
                )
            cells[place] = cells[place].replace(",", ".")
    return found


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _has_comma(cell: str) -> bool:
    """Tell whether a cell is one number with a comma in it."""
    return "," in cell and bool(_DECIMAL_COMMA.fullmatch(cell) or _THOUSANDS.fullmatch(cell))


def _split(line: str, heading: Heading | None) -> list[str]:
    """Split a row as its heading is split, if it can be. Tabs count as blanks, unless they make the heading's cells."""
    plain = re.sub(r'"[^"]*"', "", _SINGLE_QUOTES.sub("", line))
    if heading and heading.mark in ";|," and heading.mark in plain:
        return _cells(line, heading.mark)
    if heading and plain.count("\t") == len(heading.titles) - 1 and ";" not in plain:
        return _cells(line, "\t")
    mark = next((mark for mark in ";|," if mark in plain), " ")
    if mark == "," and len(words := plain.split()) > 1 and all(_has_comma(word) for word in words if "," in word):
        mark = " "
    cells = _cells(line, mark)
    if heading or mark == " " or not ("." in line or ", " in line):
        return cells
    return [part for cell in cells for part in (cell.split() if cell and all(map(is_number, cell.split())) else [cell])]


def _cells(line: str, mark: str) -> list[str]:
    line = _SINGLE_QUOTES.sub(r'"\1"', line if mark == "\t" else line.replace("\t", " ").strip())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))]
    except csv.Error:  # a cell too long to be a value
        return [line]


def _role(title: str, roles: Mapping[str, str]) -> tuple[str, str]:
    """Give the role of a title, or "", and the unit that it states, as in "East (km)", "RA [deg]" or "flux_mJy"."""
    readings = [(title, "")]
    if match := _UNIT.fullmatch(title):
        readings.insert(0, (match[1], next((unit for unit in match.groups()[1:] if unit), "").strip()))
    elif (match := re.fullmatch(r"(.*)[_ ](\S+)", title)) and _is_unit(match[2]):
        readings.append((match[1], match[2]))
    for name, unit in readings:
        plain = re.sub(r"[^a-z0-9]", "", name.lower())
        if role := next((role for role, pattern in roles.items() if re.fullmatch(pattern, plain)), ""):
            return role, "" if unit.upper() in ("J2000", "ICRS", "ITRF", "WGS84", "ENU") else unit
    return "", ""
