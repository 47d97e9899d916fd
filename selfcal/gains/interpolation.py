"""The value of a gain table at the times of the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from selfcal.gains.intervals import nearest
from selfcal.gains.table import Solutions

INTERPOLATIONS = ("auto", "nearest", "linear")

_SAME_TIME = 1e-3
"""Seconds by which a sample may lie outside an interval and still belong to it."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Gains at some times, (time, frequency, antenna, hand). `group` is -1 where the gain is flagged."""

    gain: np.ndarray
    group: np.ndarray
    slopes: dict[str, np.ndarray]


def sample(part: Solutions, time: np.ndarray, field: np.ndarray, interpolation: str, *, stepwise: bool) -> Samples:
    """Interpolate one window's solutions to the given times, each of which belongs to a field.

    "nearest" and "linear" are CASA's: amplitude and phase go apart, the phase takes the short way round, the ends are
    held, and a flag on either side flags the sample. "auto" differs only inside one of the table's own intervals:
    there it leans towards a neighbour only if that is unflagged and of the same scan, and not at all if `stepwise`.
    """
    inside = np.zeros(len(time), dtype=bool)
    if interpolation == "nearest" or len(part.time) == 1:
        own = other = nearest(part.time, time)
    else:
        own, other = _neighbours(part.time, time)
        if interpolation == "auto" and part.span is not None:
            own, other, inside = _within_intervals(part, part.span, time, field, own, other, stepwise)
    flag = part.flag[own] | (part.flag[other] & ~inside[:, None, None, None])
    gain, slopes = part.gain[own], {name: values[own] for name, values in part.slopes.items()}
    group = np.zeros(gain.shape, dtype=np.int16) if part.group is None else part.group[own]
    if (moving := np.flatnonzero(part.time[own] != part.time[other])).size:
        near, far = own[moving], other[moving]
        share = ((time[moving] - part.time[near]) / (part.time[far] - part.time[near]))[:, None, None, None]
        share = share * ~part.flag[far]
        if part.group is not None:  # phases of groups that split or join have no common reference
            share = share * (part.group[near] == part.group[far]).all(axis=(2, 3), keepdims=True)
        first, second = part.gain[near].astype(complex), part.gain[far].astype(complex)
        amplitude = np.abs(first) + share * (np.abs(second) - np.abs(first))
        gain[moving] = amplitude * np.exp(1j * (np.angle(first) + share * np.angle(second * first.conj())))
        for name, values in part.slopes.items():
            slopes[name][moving] += share * (values[far] - values[near])
    flag |= ~np.isfinite(gain) | (gain == 0)
    return Samples(np.where(flag, np.complex64(1), gain), np.where(flag, np.int16(-1), group), slopes)


def _neighbours(known: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the nearest solution, and the one on the sample's other side; the same twice if there is none."""
    own = nearest(known, time)
    # As in CASA, a sample is at a solution's own time, and needs no neighbour, if the two agree in single precision.
    origin = known[0] - 1
    other = own + np.sign((time - origin).astype(np.float32) - (known[own] - origin).astype(np.float32)).astype(int)
    return own, np.clip(other, 0, len(known) - 1)


def _within_intervals(
    part: Solutions,
    span: np.ndarray,
    time: np.ndarray,
    field: np.ndarray,
    own: np.ndarray,
    other: np.ndarray,
    stepwise: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the samples that lie in a solution interval, make that interval the nearest solution."""
    own, other, inside = own.copy(), other.copy(), np.zeros(len(time), dtype=bool)
    for value in np.unique(field):
        candidates = np.flatnonzero(part.field == value)
        candidates = candidates if len(candidates) else np.arange(len(part.time))
        candidates = candidates[np.argsort(span[candidates, 0], kind="stable")]
        rows = np.flatnonzero(field == value)
        place = np.maximum(np.searchsorted(span[candidates, 0], time[rows] + _SAME_TIME, side="right") - 1, 0)
        home = candidates[place]
        within = (time[rows] >= span[home, 0] - _SAME_TIME) & (time[rows] <= span[home, 1] + _SAME_TIME)
        beside = candidates[np.clip(place + np.sign(time[rows] - part.time[home]).astype(int), 0, len(candidates) - 1)]
        joined = (part.scan[beside] == part.scan[home]) & (part.observation[beside] == part.observation[home])
        rows = rows[within]
        own[rows], other[rows], inside[rows] = (
            home[within],
            np.where(joined & (not stepwise), beside, home)[within],
            True,
        )
    return own, other, inside
