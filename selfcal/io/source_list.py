"""Source lists in the format that BBS, DP3, LSMTool and WSClean share."""

from __future__ import annotations

import logging
import math
import re
from dataclasses import dataclass

import numpy as np

from selfcal import units
from selfcal._paths import PathLike
from selfcal.errors import DataError
from selfcal.sky.components import Components, Spectra

log = logging.getLogger("selfcal")

_FORMAT = re.compile(r"\s*(?:#\s*)?format\s*=(.*)|\s*#\s*\((.*)\)\s*=\s*format\b.*", re.IGNORECASE)
_COMMENT = re.compile(r"(?:^|\s)#.*")
_ATOM = r"""(?:'[^']*'|"[^"]*"|\[[^\]]*\]|[^'"\[{0}])"""
_SEXAGESIMAL = re.compile(r"""([-+]?\d+)([:hd.° ]) *(\d+)[:m.'\u2032 ] *(\d+\.?\d*(?:e[-+]?\d+)?)[s"\u2033]?""")
_TRUTHS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_NEEDED = ("Ra", "Dec", "I")
_POLARISATION = ("Q", "U", "V", "PolarizedFraction", "PolarizationAngle")


class Fault(ValueError):
    """What is wrong with one line, and the remedy."""


@dataclass(frozen=True)
class _Format:
    """The columns in lower case, the values that stand in for empty ones, and the separator (a space for any blank)."""

    columns: tuple[str, ...]
    defaults: dict[str, str]
    separator: str


@dataclass(frozen=True)
class Source:
    """One line, in Jy, radians and Hz."""

    flux: float
    position: tuple[float, float]
    b1950: bool
    shape: tuple[float, float, float]
    local_north: bool
    reference: float
    terms: list[float]
    logarithmic: bool
    polarisation: tuple[float, ...]


def is_source_list(text: str) -> bool:
    """Tell whether the text has a format line."""
    return any(_FORMAT.fullmatch(line) for line in text.split("\n"))


def parse_source_list(text: str, path: PathLike) -> Components:
    """Read points and Gaussians with their spectra and polarisation. Patches are ignored."""
    layout, sources = None, []
    for place, line in enumerate(text.split("\n"), 1):
        try:
            if match := _FORMAT.fullmatch(line):
                layout = _format(_COMMENT.sub("", match[1] or match[2] or ""))
            elif (line := _COMMENT.sub("", line)).strip(" \t,;"):
                if layout is None:
                    raise Fault("this comes before the format line. Move it down, or start it with #")
                values = _values(line, layout)
                if values.get("name") or not values.get("patch") or "name" not in layout.columns:
                    sources.append(source_from(values))
        except Fault as fault:
            raise DataError(f"{path}, line {place}: {fault}.") from fault
    return gather(sources, path)


def gather(sources: list[Source], path: PathLike) -> Components:
    """Make one model of a file's sources."""
    if not sources:
        raise DataError(f"{path} lists no sources. Give a model with flux, or use --model point.")

    def column(name: str) -> np.ndarray:
        return np.array([getattr(source, name) for source in sources])

    terms = np.zeros((len(sources), max(len(source.terms) for source in sources)))
    for row, source in zip(terms, sources, strict=True):
        row[: len(source.terms)] = source.terms
    spectra = Spectra(column("reference"), terms, column("logarithmic"))
    position, old = column("position"), column("b1950")
    if old.any():
        from astropy.coordinates import SkyCoord

        log.info("The B1950 positions in %s are precessed to J2000.", path)
        moved = SkyCoord(*position[old].T, unit="rad", frame="fk4").fk5
        position[old] = np.column_stack([moved.ra.rad, moved.dec.rad])
    return Components(
        column("flux"),
        position,
        column("shape"),
        spectra,
        equatorial=True,
        local_north=column("local_north"),
        polarisation=column("polarisation"),
    )


def _split(line: str, separator: str) -> list[str]:
    """Split at the separators that are outside quotes and brackets."""
    atom = _ATOM.format(r"\s" if separator == " " else separator)
    if not re.fullmatch(_ATOM.format("") + "*", line):
        raise Fault("a quote or a bracket is not closed. Close it")
    words = re.findall(f"{atom}+" if separator == " " else f"({atom}*){separator}", line + separator)
    return [word.strip() for word in words]


def _unquote(word: str) -> str:
    return word.strip().strip("'\"").strip()


def _format(text: str) -> _Format:
    separator = next((mark for mark in ",;" if len(_split(text, mark)) > 1), " ")
    columns, defaults = [], {}
    for word in _split(re.sub(r"\s*=\s*", "=", text), separator):
        name, _, default = word.partition("=")
        name = _unquote(name).lower()
        defaults[name] = _unquote(re.sub("^fixed", "", default, flags=re.IGNORECASE))
        if not default.lower().startswith("fixed"):  # a fixed value has no column
            columns.append(name)
    if missing := [name for name in _NEEDED if name.lower() not in defaults]:
        raise Fault(f"the format has no column {missing[0]}. It needs {', '.join(_NEEDED)}")
    if repeated := [name for name in columns if name not in ("", "dummy") and columns.count(name) > 1]:
        raise Fault(f"the format has the column {repeated[0]} twice. Remove one")
    return _Format(tuple(columns), defaults, separator)


def _values(line: str, layout: _Format) -> dict[str, str]:
    tabbed = layout.separator == " " and line.count("\t") == len(layout.columns) - 1  # then a cell may be empty
    words = [_unquote(word) for word in _split(line, "\t" if tabbed else layout.separator)]
    if any(words[len(layout.columns) :]):
        raise Fault(f"more values than the format's {len(layout.columns)} columns. Look for a stray or decimal comma")
    return layout.defaults | {name: word for name, word in zip(layout.columns, words, strict=False) if word}


def source_from(values: dict[str, str]) -> Source:
    """Read the values of one line, given by the lower-case names of their columns."""
    frame = values.get("reftype", "").upper() or "J2000"
    if frame not in ("J2000", "ICRS", "B1950"):
        raise Fault(f"positions of RefType {frame} are not read. Give J2000, ICRS or B1950")
    kind = values.get("type", "").upper() or "POINT"
    if kind not in ("POINT", "GAUSSIAN"):
        raise Fault(f"sources of type {kind} are not read. Use POINT and GAUSSIAN, or give a model image")
    shape = (0.0, 0.0, 0.0)
    if kind == "GAUSSIAN":
        major, minor = (number(values.get(name.lower(), ""), name) for name in ("MajorAxis", "MinorAxis"))
        angle = number(values.get("orientation") or "0", "Orientation")
        if min(major, minor) < 0:
            raise Fault("a Gaussian has a negative axis. Give full widths in arcseconds")
        shape = (math.radians(major / 3600), math.radians(minor / 3600), math.radians(angle))
    terms = _terms(values)
    reference = number(values.get("referencefrequency", ""), "ReferenceFrequency") if any(terms) else 1.0
    if reference <= 0:
        raise Fault("a spectrum needs a positive ReferenceFrequency. Give it in Hz")
    ra, dec = _angle(values["ra"], "Ra"), _angle(values["dec"], "Dec")
    if abs(dec) > math.pi / 2 or abs(ra) > 2 * math.pi:
        raise Fault(f"there is no position {values['ra']} {values['dec']}. Check the order and units of the columns")
    return Source(
        flux=number(values["i"], "I"),
        position=(ra, dec),
        b1950=frame == "B1950",
        shape=shape,
        local_north=_truth(values.get("orientationisabsolute") or "false", "OrientationIsAbsolute"),
        reference=reference,
        terms=terms,
        logarithmic=_truth(values.get("logarithmicsi") or "true", "LogarithmicSI"),
        polarisation=_polarisation(values),
    )


def _polarisation(values: dict[str, str]) -> tuple[float, ...]:
    """Read Stokes Q, U and V, of which a polarised fraction and an angle in radians can give the first two."""
    q, u, v, share, angle = (
        number(values[name.lower()], name) if values.get(name.lower()) else 0.0 for name in _POLARISATION
    )
    if share:
        q, u = (share * number(values["i"], "I") * part(2 * angle) for part in (math.cos, math.sin))
    return q, u, v


def _terms(values: dict[str, str]) -> list[float]:
    """Read ``[c0, c1, ...]``, or the columns SpectralIndex:0, SpectralIndex:1, ... of old lists."""
    words = re.split(r"\s*[,;]\s*|\s+", values.get("spectralindex", "").strip("[] \t"))
    if words == [""]:
        words = []
        while f"spectralindex:{len(words)}" in values:
            words.append(values[f"spectralindex:{len(words)}"] or "0")
    return [number(word, "SpectralIndex") for word in words]


def number(word: str, column: str) -> float:
    """Read a plain number."""
    parts = units.split(word)
    if parts is None or parts[1]:
        raise Fault(f"{column} is {repr(word) if word else 'missing'}. Give a plain number, with a decimal point")
    return parts[0]


def _truth(word: str, column: str) -> bool:
    if word.lower() not in _TRUTHS:
        raise Fault(f"{column} is {word!r}. Give true or false")
    return _TRUTHS[word.lower()]


def _angle(word: str, column: str) -> float:
    """Read radians. A bare number is refused, because BBS takes it for radians and LSMTool for degrees."""
    if match := _SEXAGESIMAL.fullmatch(word.lower()):
        whole, mark, minutes, seconds = match.groups()
        hours = mark == "h" or (mark in ": " and column == "Ra")
        if max(float(minutes), float(seconds)) <= 60:
            return math.radians(units.sexagesimal(whole, minutes, seconds) * (15 if hours else 1))
    elif (parts := units.split(word)) and (size := units.factor(parts[1], "angle")):
        return parts[0] * size
    example = "12:30:49.4 or 187.706deg" if column == "Ra" else "+12.23.28.0 or 12.391deg"
    raise Fault(f"{column} is {repr(word) if word else 'missing'}. Write it like {example}")
