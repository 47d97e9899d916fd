"""What a fit starts from, and which of its parameters are free."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from selfcal import units
from selfcal.errors import UsageError
from selfcal.modelfit.shapes import ANGLE, GAUSSIAN, KINDS, MAJOR, MINOR, POINT, Shapes

MOST_COMPONENTS = 40
"""The time of the search grows as the cube of this."""
HELD = {
    "flux": [0],
    "position": [1, 2],
    "radius": [1],
    "theta": [2],
    "size": [3, 4, 5],
    "major": [3],
    "ratio": [4],
    "angle": [5],
    "all": [0, 1, 2, 3, 4, 5],
}
MILLIARCSECOND = units.UNITS["angle"]["mas"]


@dataclass(frozen=True, eq=False)
class Start:
    """A sky in Jy and radians, if any, and the kinds of the components that are still to be found.

    `undecided` marks the sky's round components that may become elliptical.
    """

    sky: Shapes | None
    undecided: np.ndarray
    kinds: tuple[int, ...] = ()

    def parameters(self, *, elliptical: bool | None) -> int:
        sized = sum(kind != POINT for kind in self.kinds)
        given = int(self.sky.free.sum()) if self.sky else 0
        return given + 3 * len(self.kinds) + sized + 2 * bool(elliptical) * (sized + int(self.undecided.sum()))


def from_rows(rows: np.ndarray, marks: np.ndarray | None = None) -> Start:
    """Take Difmap's columns. Without any `marks`, every parameter is free."""
    flux, radius, theta, major, ratio, phi, kind = rows.T[:7]
    sized, theta = kind != POINT, np.radians(theta)
    radius, major = radius * MILLIARCSECOND, major * MILLIARCSECOND * sized
    columns = flux, radius * np.sin(theta), radius * np.cos(theta), major**2, (major * ratio) ** 2, np.radians(phi)
    if marks is not None and marks[:, :6].any():
        free, undecided = marks[:, :6].copy(), np.zeros(len(rows), bool)
    else:
        free, undecided = np.ones((len(rows), 6), bool), sized & (ratio == 1)
        free[undecided, MINOR:] = False
    free[~sized, MAJOR:] = False
    free[(ratio == 1) & ~free[:, MINOR], ANGLE] = False
    return Start(Shapes(kind.astype(int), np.column_stack(columns), free, ratio.copy()), undecided)


def to_rows(sky: Shapes) -> tuple[np.ndarray, np.ndarray]:
    """Give Difmap's columns, and its marks."""
    (east, north), widths = sky.position.T / MILLIARCSECOND, np.sqrt(sky.table[:, MAJOR:ANGLE]) / MILLIARCSECOND
    major, angle = widths.max(axis=1), np.degrees(sky.table[:, ANGLE]) + 90 * (widths[:, 1] > widths[:, 0])
    ratio = np.divide(widths.min(axis=1), major, out=np.ones(len(sky)), where=major > 0)
    columns = np.hypot(east, north), np.degrees(np.arctan2(east, north)), major, ratio, 90 - (90 - angle) % 180
    return np.column_stack([sky.flux, *columns, sky.kind]), sky.free


def planned(start: Start | None, components: Any, shape: Any, hold: Any) -> Start:
    """Apply `--components`, `--shape` and `--hold` to the model, if there is one."""
    if start is None and components is None:
        raise UsageError("There is nothing to fit. Give --components, such as 3, or a --model to start from.")
    start = start or Start(None, np.zeros(0, bool))
    given = len(start.undecided)
    count = given if components is None else components
    if not isinstance(count, Integral) or int(count) < max(given, 1):
        reason = f", as the model has {given}" * (given > 1)
        raise UsageError(f"--components {components} cannot be fitted. Give a whole number from {given or 1}{reason}.")
    if int(count) > MOST_COMPONENTS:
        raise UsageError(
            f"{count} components have more parameters than a fit can hold. Fit at most {MOST_COMPONENTS}, "
            "or use selfcal run for an image."
        )
    names, new = [word.strip().lower() for word in units.as_text(shape).split(",")], int(count) - given
    if not set(names) <= set(KINDS) or len(names) not in (1, new):
        raise UsageError(
            f"Cannot use --shape {','.join(names)}. Choose from {', '.join(KINDS)}: one for all, or one for each of "
            f"the {new} components to find."
        )
    if not new and KINDS[names[0]] != GAUSSIAN:
        raise UsageError("--shape is for components beyond those of --model. Drop it, or raise --components.")
    start = replace(start, kinds=tuple(KINDS[name] for name in (names * new)[:new]))
    for word in filter(None, units.as_text(hold).lower().replace(" ", "").split(",")):
        start = _holding(start, word)
    if not start.parameters(elliptical=None):
        raise UsageError("Every parameter is held, so there is nothing to fit. Hold fewer.")
    return start


def _holding(start: Start, word: str) -> Start:
    if start.sky is None:
        raise UsageError("--hold keeps the values of --model, and there is none. Give one, such as --model point.")
    match = re.fullmatch(r"(?:([0-9]{1,6})[.:])?([a-z]+)", word)
    if not match or match[2] not in HELD or not 1 <= int(match[1] or 1) <= len(start.sky):
        raise UsageError(
            f"Cannot hold {word}. Choose from {', '.join(HELD)}. For one component, put its number from 1 to "
            f"{len(start.sky)} first, as in 1.flux."
        )
    which, columns = int(match[1]) - 1 if match[1] else slice(None), HELD[match[2]]
    undecided = start.undecided.copy()
    undecided[which] &= max(columns) < MAJOR
    return replace(start, sky=start.sky.freed(which, slice(columns[0], columns[-1] + 1), False), undecided=undecided)
