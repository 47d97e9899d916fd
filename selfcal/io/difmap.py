"""Difmap's model files."""

from __future__ import annotations

import math
import re
from collections.abc import Collection

import numpy as np

from selfcal import units
from selfcal._paths import PathLike
from selfcal.errors import DataError
from selfcal.io import outputs
from selfcal.sky.components import Components, Spectra, point
from selfcal.sky.placed import Placed
from selfcal.visibilities import Field, SkyModel

REACH = math.radians(1 / 60)
"""A model whose stated centre is further than this from the phase centre is taken for that of another source."""

_MILLIARCSECOND = units.UNITS["angle"]["mas"]
_ANGLE = r"([-+]?\d+)[ \t:]+(\d+)[ \t:]+(\d+\.?\d*)"
_CENTRE = re.compile(rf"!\s*center\s+ra:\s*{_ANGLE}\s*,\s*dec:\s*{_ANGLE}\s*(\(1950)?", re.IGNORECASE)
_COMMENT = re.compile(r"[!#].*")
_OF_DIFMAP = re.compile(r"^[ \t]*[!#].*(difmap|center ra:|radius\W.{0,20}theta)|^[^!#\n]*[\d.]v", re.I | re.M)
_MARKED = re.compile(r"^[ \t]*!.*(difmap|center ra:|radius\W.{0,20}theta)|^[-+\d.ed \t]*[\d.]v", re.I | re.M)
_SEXAGESIMAL = re.compile(r"^[^!#\n]*(?<![\w.+-])[-+]?0\d", re.MULTILINE)  # only its parts have leading zeros
_OTHER_SHAPES = {2: "disk", 3: "sphere", 4: "ring", 5: "rectangle", 6: "Sunyaev-Zel'dovich"}
# flux, radius, theta, major axis, axial ratio, phi, type, reference frequency, spectral index
_DEFAULTS = (0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 1.0, 0.0, 0.0)


def parse_difmap(text: str, path: PathLike) -> SkyModel:
    """Read points and Gaussians, placed by radius (mas) and angle east of north from the phase centre."""
    flux, radius, theta, major, ratio, phi, kind, reference, index = difmap_rows(text, path, (0, 1))[0].T
    theta, major = np.radians(theta), major * kind * _MILLIARCSECOND
    model = Components(
        flux,
        _MILLIARCSECOND * radius[:, None] * np.column_stack([np.sin(theta), np.cos(theta)]),
        np.column_stack([major, major * ratio, np.radians(phi)]),
        Spectra(np.where(reference > 0, reference, 1), (index * (reference > 0))[:, None], np.ones(len(flux), bool)),
    )
    return _placed(model, text, path)


def is_plainly_marked(text: str) -> bool:
    """Whether a text starts a line with one of Difmap's comments, or has its marks on a line of numbers alone."""
    return bool(_MARKED.search(text))


def check_centre(text: str, path: PathLike, field: Field) -> None:
    """Refuse a model whose stated centre is that of another field."""
    _placed(point(), text, path).predict(np.zeros((1, 3)), np.ones(1), field)


def _placed(model: Components, text: str, path: PathLike) -> SkyModel:
    if centre := _CENTRE.search(text):
        ra, dec = np.radians(
            [15 * units.sexagesimal(*centre.group(1, 2, 3)), units.sexagesimal(*centre.group(4, 5, 6))]
        )
        return Placed(model, Field(str(path), ra, dec, "B1950" if centre[7] else "J2000"), REACH, follows=True)
    return model


def difmap_rows(text: str, path: PathLike, kinds: Collection[int]) -> tuple[np.ndarray, np.ndarray]:
    """Give the nine numbers of each component as they are written, and which of them a v marks as variable."""
    rows, marks = [], []
    words: list[str] = []
    for number, line in enumerate([*text.split("\n"), ""], 1):
        line = _COMMENT.sub("", line).rstrip()
        words += line.removesuffix("\\").split()
        if words and not line.endswith("\\"):
            rows.append(_component(words, f"{path}, line {number}", kinds))
            marks.append([word[-1] in "vV" for word in words] + [False] * (len(_DEFAULTS) - len(words)))
            words = []
    if not rows:
        raise DataError(f"{path} lists no components. Give a model with flux, or use --model point.")
    table = np.array(rows)
    if not _is_plainly_difmap(text, table[:, 1], table[:, 2]):
        raise DataError(
            f"{path} has no heading, so its columns could be positions or Difmap's. Start it with a line such as "
            "'# RA(deg) Dec(deg) I(Jy)', or for a Difmap model '! Flux Radius Theta'."
        )
    return table, np.array(marks)


def _is_plainly_difmap(text: str, radius: np.ndarray, theta: np.ndarray) -> bool:
    """Whether it has Difmap's comments or marks, a component at the phase centre, or a radius that is no degrees."""
    if _OF_DIFMAP.search(text):
        return True
    return bool(((radius == 0) & (theta == 0)).any() or np.abs(radius).max() > 360) and not _SEXAGESIMAL.search(text)


def write_difmap(path: PathLike, model: Components) -> None:
    """Write points and Gaussians that are placed from the phase centre, the brightest first, without their spectra."""
    major, minor, angle = np.zeros((3, len(model))) if model.shape is None else model.shape.T
    east, north = model.position.T / _MILLIARCSECOND
    ratio = np.divide(minor, major, out=np.ones(len(model)), where=major > 0)
    columns = np.hypot(east, north), np.degrees(np.arctan2(east, north)), major / _MILLIARCSECOND, ratio
    rows = np.column_stack([model.flux, *columns, np.degrees(angle), major > 0])[np.argsort(-model.flux)]
    write_difmap_rows(path, rows, np.zeros((len(rows), 6), bool), overwrite=True)


def write_difmap_rows(path: PathLike, rows: np.ndarray, variable: np.ndarray, *, overwrite: bool) -> None:
    """Write the first seven numbers of each component. `variable` says which of the first six get a v."""
    lines = ["! Flux (Jy) Radius (mas) Theta (deg) Major FWHM (mas) Axial ratio Phi (deg) T"]
    for (*values, kind), marks in zip(rows, variable.tolist(), strict=True):
        words = (f"{value:14.8g}" + "v" * mark for value, mark in zip(values, marks, strict=True))
        lines.append(f"{' '.join(words)} {int(kind)}")
    with outputs.writing(path, outputs.DIFMAP_MODEL, overwrite=overwrite) as partial:
        partial.write_text("\n".join(lines) + "\n")


def _component(words: list[str], place: str, kinds: Collection[int]) -> tuple[float, ...]:
    parts = [units.split(word.lower().replace("d", "e")) for word in words]  # Fortran writes exponents with D
    values = [part[0] for part in parts if part and part[1] in ("", "v")]  # v marks a value to be fitted
    if len(values) < len(words) or not 3 <= len(values) <= len(_DEFAULTS):
        raise DataError(
            f"{place}: not a Difmap component (flux, radius, angle and up to 6 more numbers), nor has the file "
            "a source list's format line or heading. Correct the line, or start it with ! to make it a comment."
        )
    row = (*values, *_DEFAULTS[len(values) :])
    if row[6] not in kinds:
        raise DataError(
            f"{place}: components of type {row[6]:g} ({_OTHER_SHAPES.get(int(row[6]), 'unknown')}) are not read. "
            "Use points and Gaussians, or give a model image."
        )
    if abs(row[1]) * _MILLIARCSECOND >= 1:
        raise DataError(f"{place}: the radius {row[1]:g} is off the sky. Give it in milliarcseconds.")
    return row
