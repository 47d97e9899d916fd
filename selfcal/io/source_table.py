"""Source lists with a heading line in place of a format line: OSKAR's, Tigger's, PyBDSF's and spreadsheets'."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Collection, Iterator

from selfcal import units
from selfcal._paths import PathLike
from selfcal.errors import DataError
from selfcal.io import text_tables
from selfcal.io.source_list import Fault, gather, number, source_from
from selfcal.io.text_tables import Heading
from selfcal.sky.components import Components

log = logging.getLogger("selfcal")

_ROLES = {
    "ra": r"(ra|rightascension)(j2000|icrs)?",
    "dec": r"(dec?|decl|declination)(j2000|icrs)?",
    **{part: part for part in ("rah", "rad", "ram", "ras", "decd", "decm", "decs", "decsign")},  # Tigger's
    "i": r"(stokes)?i|(total|int|integrated)?flux(density)?",
    "majoraxis": r"(fwhm|e)?maj(or)?(ax(is)?)?(fwhm)?",
    "minoraxis": r"(fwhm|e)?min(or)?(ax(is)?)?(fwhm)?",
    "orientation": r"pa|pos(ition)?angle|orientation",
    **{part: part for part in ("dcmaj", "dcmin", "dcpa")},  # PyBDSF's deconvolved shape, in degrees
    "spectralindex": r"spi|spix|alpha|spec(tral)?ind(e)?x",
    "referencefrequency": r"(ref(erence)?)?freq(uency)?0?",
    **{name: rf"(stokes|total)?{name}(flux)?" for name in "quv"},
    "logarithmicsi": r"logarithmicsi",
    "reftype": r"reftype|equinox|frame",
    "type": r"type",
    "unused": r"name|id|source(id|name)?|patch|rm|rotationmeasure|tags",
}
_LOOKS_LIKE = {
    "majoraxis": r"size|fwhm|diam|width|maj",
    "spectralindex": r"spec.*(ind|idx|slope)|alpha|^spi",
    "v": r"circ|^v[^a-z]|[^a-z]v$",
    "curvature": r"curv|^spi\d",
}
"""Titles that are not understood, and yet would change the model unless another column has that role."""
_SHAPE = {"majoraxis": "dcmaj", "minoraxis": "dcmin", "orientation": "dcpa"}
_TIGGER_UNITS = {"d": "deg", "m": "arcmin", "s": "arcsec"}
_J2000 = re.compile(r"^(j?2000(\.0*)?|fk5)$", re.IGNORECASE)
_HOURS = ("h", "hr", "hour", "hours")


def source_heading(lines: list[str]) -> Heading | None:
    """Find a line that names a right ascension, a declination and a flux."""

    def enough(roles: Collection[str]) -> bool:
        return all({*names} & {*roles} for names in (("ra", "rah", "rad"), ("dec", "decd"), ("i",)))

    return text_tables.find_heading(lines, _ROLES, enough)


def parse_source_table(lines: list[str], heading: Heading, path: PathLike) -> Components:
    """Read the rows as those of a BBS list, whose units are arcseconds, degrees, Jy and Hz."""
    if repeated := [role for role in heading.repeated if role != "unused"]:
        title = heading.titles[heading.columns[repeated[0]][0]]
        raise DataError(f"{path}, line {heading.line}: another column means the same as {title}. Keep one.")
    _check_unknown(heading, path)
    rows = [(line, cells, heading.cells(cells)) for line, cells in text_tables.rows(lines, heading, path)]
    limits = {"ra": 2 * math.pi, "dec": math.pi / 2}
    plain = [(role, named.get(role, "")) for *_, named in rows for role in limits]
    in_degrees = any(
        abs(float(cell)) > limits[role] if text_tables.is_number(cell) else ":" in cell for role, cell in plain
    )
    sources = []
    for line, cells, named in rows:
        try:
            if any(cells[len(heading.titles) :]) and "tags" not in heading.titles[-1].lower():
                raise Fault(f"more values than the {len(heading.titles)} headings. Look for a stray or decimal comma")
            sources.append(source_from(dict(_values(named, heading, "deg" if in_degrees else ""))))
        except Fault as fault:
            raise DataError(f"{path}, line {line}: {fault}.") from fault
    if unknown := heading.unknown:
        log.warning("%s: these columns are not used: %s.", path, ", ".join(unknown[:8]) + ", ..." * (len(unknown) > 8))
    return gather(sources, path)


def _check_unknown(heading: Heading, path: PathLike) -> None:
    present = {*heading.columns, *["majoraxis"] * ("dcmaj" in heading.columns)}
    for title in heading.unknown:
        if any(re.search(pattern, title.lower()) for role, pattern in _LOOKS_LIKE.items() if role not in present):
            raise DataError(
                f"{path}, line {heading.line}: the column {title} seems to matter, and is not understood. "
                "Call it Major, Spectral index or V if it is that, or remove it."
            )


def _values(named: dict[str, str], heading: Heading, position_unit: str) -> Iterator[tuple[str, str]]:
    def measure(role: str, kind: str, default: str) -> float:
        """Convert a cell by its own unit, or else by that of its heading."""
        title = heading.titles[heading.columns[role][0]]
        value, unit = units.split(named[role]) or (number(named[role], title), "")
        unit = unit or heading.unit(role) or default
        size = math.pi / 12 if role == "ra" and unit.lower() in _HOURS else None
        size = size or units.factor(_TIGGER_UNITS.get(unit.lower(), unit), kind)
        if size is None:
            example = {"angle": "deg", "flux": "Jy", "frequency": "Hz"}[kind]
            raise Fault(
                f"the unit of {title} is unknown. Put it in the heading, as in {title.split('(')[0]}({example})"
            )
        return value * size

    for role in ("ra", "dec"):
        if role not in named:
            yield role, f"{_from_parts(named, role)!r}deg"
        elif units.split(named[role]):
            yield role, f"{measure(role, 'angle', position_unit)!r}rad"
        else:
            yield role, named[role]
    frame = named.get("reftype", "")
    stated = [heading.unit(role).upper() for role in ("ra", "dec") if role in named]
    yield "reftype", "B1950" if {"B1950", "1950"} & {*stated, frame} else _J2000.sub("", frame)
    yield "i", repr(measure("i", "flux", "Jy"))
    yield from ((name, repr(measure(name, "flux", heading.unit("i") or "Jy"))) for name in "quv" if named.get(name))
    shape = dict.fromkeys(_SHAPE, 0.0)
    for role, deconvolved in _SHAPE.items():
        if named.get(deconvolved):
            shape[role] = measure(deconvolved, "angle", "deg")
        elif named.get(role) and units.split(named[role]) != (0, ""):
            of_bbs = re.fullmatch("m..oraxis", heading.titles[heading.columns[role][0]].lower())
            shape[role] = measure(role, "angle", "deg" if role == "orientation" else "arcsec" if of_bbs else "")
    if not (named.get("minoraxis") or named.get("dcmin")):
        shape["minoraxis"] = shape["majoraxis"]
    yield "type", named.get("type") or ("GAUSSIAN" if shape["majoraxis"] else "POINT")
    for role, radians in shape.items():
        yield role, repr(math.degrees(radians) * (1 if role == "orientation" else 3600))
    yield from ((role, named.get(role, "")) for role in ("spectralindex", "logarithmicsi"))
    if named.get("referencefrequency"):
        yield "referencefrequency", repr(measure("referencefrequency", "frequency", "Hz"))


def _from_parts(named: dict[str, str], role: str) -> float:
    """Join Tigger's hours or degrees, minutes and seconds into degrees."""
    whole = "rah" if role == "ra" and "rah" in named else f"{role}d"
    parts = [number(named.get(part, "0"), part) for part in (whole, f"{role}m", f"{role}s")]
    degrees = units.sexagesimal(*parts) * (15 if whole == "rah" else 1)
    return -abs(degrees) if named.get(f"{role}sign", "").startswith("-") else degrees
