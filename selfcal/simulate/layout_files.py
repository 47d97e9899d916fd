"""Layout files: antenna positions as ITRF, about a site, or as longitudes and latitudes."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from selfcal import units
from selfcal._paths import PathLike
from selfcal._text import read_text
from selfcal.errors import DataError
from selfcal.io import text_tables
from selfcal.io.text_tables import Heading, is_number
from selfcal.simulate.earth import DEFAULT_SITE, geocentric, horizon

DIAMETER = 25.0

_GEOCENTRIC_RANGE = (6.3e6, 6.4e6)  # metres from the centre of the Earth
_LOCAL_RANGE = 1e6  # metres from the site
_ROLES = {
    **{axis: f"(itrf|ecef|pos(ition)?)?{axis}(itrf|ecef)?" for axis in "xyz"},
    "east": r"e|east(ing)?",
    "north": r"n|north(ing)?",
    "up": r"u|up|h|height|alt(itude)?|elev(ation)?",
    "longitude": r"lon(g(itude)?)?",
    "latitude": r"lat(itude)?",
    "diameter": r"(dish|ant(enna)?)?(diam(eter)?|size)|dish",
    "name": r"(ant(enna)?|station|pad)?name",
    "station": r"station|pad|ant(enna)?|label",
    "id": r"(ant(enna)?|station)?(id|index|no|num(ber)?)",
}
_SYSTEMS = (("x", "y", "z"), ("east", "north", "up"), ("longitude", "latitude", "up"))
_OBSERVATORIES = {  # longitude and latitude in degrees, for CASA's files
    "alma|aca": (-67.755, -23.023),
    "askap": (116.637, -26.696),
    "atca": (149.550, -30.313),
    "carma": (-118.142, 37.280),
    "u?gmrt": (74.050, 19.093),
    "lofar": (6.870, 52.915),
    "meerkat": (21.444, -30.711),
    "mwa": (116.671, -26.703),
    "noema|iram.?pdb|pdbi": (5.908, 44.634),
    "sma": (-155.478, 19.824),
    "(e|j|ng)?vla": (-107.618, 34.079),
    "wsrt": (6.604, 52.915),
}
_REMEDY = "Give every antenna as ITRF 'X Y Z', or every one as 'east north up', in metres with decimal points"


@dataclass(frozen=True)
class Antenna:
    """One row. `place` is in metres, or radians and metres if `system` is "geodetic" and not "ITRF" or "local"."""

    name: str
    system: str
    place: tuple[float, ...]
    diameter: float


def read_antennas(path: PathLike, site: tuple[float, float] | None) -> tuple[list[Antenna], np.ndarray]:
    """Give the rows of a file, and their ITRF positions."""
    text = read_text(path)
    if _stated(text, "coordsys").upper().startswith("UTM"):
        raise DataError(f"{path} is in UTM coordinates, which are not read. {_REMEDY}.")
    lines = text.split("\n")
    heading = _heading(lines, path)
    rows = text_tables.rows(lines, heading, path)
    numbered = len(rows) > 2 and any(
        all(len(cells) > 2 and cells[0] == str(index) for index, (_, cells) in enumerate(rows, first))
        for first in (0, 1)
    )
    antennas: list[Antenna] = []
    for line, cells in rows:
        try:
            antennas.append(_by_heading(cells, heading) if heading else _by_place(cells, numbered))
            named_alike = heading or is_number(cells[0]) == is_number(rows[0][1][0]) or antennas[0].system == "ITRF"
            if antennas[-1].system != antennas[0].system or not named_alike:
                raise ValueError(f"not an antenna position like those above. {_REMEDY}")
        except ValueError as fault:
            raise DataError(f"{path}, line {line}: {fault}.") from fault
    if not antennas:
        raise DataError(f"{path} lists no antennas. Give one position a line.")
    places = np.array([antenna.place for antenna in antennas])
    if antennas[0].system == "geodetic":
        places = np.array([geocentric(*place) for place in places])
    elif antennas[0].system == "local":
        if not (heading and "east" in heading.columns) and not _stated(text, "coordsys") and _like_degrees(places):
            raise DataError(
                f"The positions in {path} could be metres or degrees. "
                "Head the columns 'east north up' or 'longitude latitude height'."
            )
        site = site or _site(text, path)
        places = geocentric(*site) + places @ horizon(*site)
    return antennas, places


def _heading(lines: list[str], path: PathLike) -> Heading | None:
    def enough(roles: Collection[str]) -> bool:
        return any(first in roles and second in roles for first, second, _ in _SYSTEMS)

    heading = text_tables.find_heading(lines, _ROLES, enough)
    if heading and heading.commented:  # it may be prose, as in "# x y z in metres"
        width = next((len(cells) for _, cells in text_tables.rows(lines, heading, path)), 0)
        usual = any(
            sorted(heading.columns, key=heading.columns.__getitem__) == [*s[: len(heading.columns)]]
            for s in _SYSTEMS[:2]
        )
        stated = any(unit for _, unit in heading.columns.values())
        if len(heading.titles) != width and (heading.titles[0] in heading.unknown or (usual and not stated)):
            return None
    if heading and (repeated := set(heading.repeated) - {"name", "station", "id"}):
        raise DataError(f"{path}, line {heading.line}: there are two columns for {repeated.pop()}. Keep one.")
    return heading


def _by_heading(cells: list[str], heading: Heading) -> Antenna:
    named = heading.cells(cells)
    if not heading.commented and any(map(is_number, cells[len(heading.titles) :])) and "." not in "".join(cells):
        raise ValueError(f"more values than the {len(heading.titles)} headings. Look for a stray or decimal comma")

    def measure(role: str, default: float | None = None) -> float:
        if default is not None and not named.get(role):
            return default
        kind, usual = ("angle", "deg") if role in ("longitude", "latitude") else ("length", "m")
        parts = units.split(named[role])
        if parts is None:
            raise ValueError(f"{role} is {repr(named[role]) if named[role] else 'empty'}. {_REMEDY}")
        if (size := units.factor(unit := parts[1] or heading.unit(role) or usual, kind)) is None:
            raise ValueError(f"{role} is in {unit}, which is unknown. Use one of {', '.join(units.UNITS[kind])}")
        return parts[0] * size

    first, second, third = next(system for system in _SYSTEMS if {*system[:2]} <= {*named})
    third = third if third in named else "z" if "z" in named else "up"
    place = (measure(first), measure(second), measure(third, 0.0))
    if first == "longitude" and (abs(place[0]) > 2 * math.pi or abs(place[1]) > math.pi / 2):
        raise ValueError("there is no such longitude and latitude. Check the order and units of the columns")
    system = "geodetic" if first == "longitude" else _system(place, itrf=first == "x")
    name = next((named[role] for role in ("name", "station", "id") if named.get(role)), "")
    return Antenna(name, system, place, measure("diameter", DIAMETER))


def _by_place(cells: list[str], numbered: bool) -> Antenna:
    """Read ``X Y Z [diameter] [name]``, ``name X Y Z`` or ``east north [up]``."""
    while not cells[-1]:
        cells = cells[:-1]
    if "" in cells[:3]:
        raise ValueError(f"a value is missing. {_REMEDY}")
    name, cells = (cells[0], cells[1:]) if numbered or not is_number(cells[0]) else ("", cells)
    count = next((index for index, cell in enumerate(cells) if not is_number(cell)), len(cells))
    values, rest = [float(cell) for cell in cells[:count]], cells[count:]
    if count < (3 if rest else 2):
        raise ValueError(f"not an antenna position. {_REMEDY}")
    place = (*values, 0.0)[:3]
    diameter = values[3] if count > 3 and not name else DIAMETER
    return Antenna(name or "".join(rest[:1]), _system(place, itrf=True), place, diameter)


def _system(place: tuple[float, ...], *, itrf: bool) -> str:
    distance = math.hypot(*place)
    if itrf and _GEOCENTRIC_RANGE[0] < distance < _GEOCENTRIC_RANGE[1]:
        return "ITRF"
    if not distance < _LOCAL_RANGE:
        raise ValueError(f"not an antenna position. {_REMEDY}")
    return "local"


def _like_degrees(places: np.ndarray) -> bool:
    """Tell whether positions fit longitudes and latitudes, and huddle far from the origin as those would."""
    flat = places[:, :2]
    fits = np.abs(flat).max() <= 360 and np.abs(flat).max(axis=0).min() <= 90
    return bool(len(flat) > 1 and fits and np.ptp(flat, axis=0).max() < 0.1 * np.linalg.norm(flat.mean(axis=0)))


def _stated(text: str, key: str) -> str:
    """Give the value of one of CASA's comments, such as ``# observatory=ALMA``."""
    match = re.search(rf"^[ \t]*#[ \t]*{key}[ \t]*=(.*)", text, re.IGNORECASE | re.MULTILINE)
    return match[1].strip() if match else ""


def _site(text: str, path: PathLike) -> tuple[float, float]:
    centre, name = re.split(r"[,\s]+", _stated(text, "cofa")), _stated(text, "observatory")
    if len(centre) > 1 and all(map(is_number, centre[:2])):
        return math.radians(float(centre[0])), math.radians(float(centre[1]))
    for pattern, (longitude, latitude) in _OBSERVATORIES.items():
        if re.fullmatch(pattern, name, re.IGNORECASE):
            return math.radians(longitude), math.radians(latitude)
    if name:
        raise DataError(f"The observatory {name} of {path} is unknown. Give its longitude and latitude with --site.")
    return DEFAULT_SITE
