"""From a gain table to the points of each antenna's panel. It imports no matplotlib."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from selfcal.errors import DataError, UsageError
from selfcal.gains.table import ANY_WINDOW, Gains, Solutions
from selfcal.phase.verdict import Verdict
from selfcal.report.labels import HANDS, time_unit, utc

SLOPES = {"delay": (1e9, "delay (ns)"), "tec": (1.0, "TEC (TECU)"), "rate": (1e12, "rate (ps/s)")}
"""The factor to the unit on the axis, and its label."""
QUANTITIES = ("phase", "amplitude", *SLOPES)
MOST_POINTS = 80_000
_UNCHANGED = 1e-4
_COINCIDE = 0.02  # of a gain: about a degree

Antennas = str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class Abscissa:
    """Time or frequency, less an `origin` and in some `unit`."""

    against: str
    origin: float
    unit: float
    label: str

    @classmethod
    def of(cls, parts: Sequence[Solutions], against: str) -> Abscissa:
        if against not in ("auto", "time", "frequency"):
            raise UsageError(f"Cannot plot against {against!r}. Choose time or frequency.")
        times, channels = np.max([part.gain.shape[:2] for part in parts], axis=0)
        if against == "frequency" or (against == "auto" and channels > times):
            unit, name = (1e9, "GHz") if max(part.frequency.max() for part in parts) >= 1e9 else (1e6, "MHz")
            return cls("frequency", 0.0, unit, f"frequency ({name})")
        start = math.floor(min(part.time.min() for part in parts))
        unit, name = time_unit(max(part.time.max() for part in parts) - start)
        return cls("time", start, unit, f"time since {utc(start)} ({name})")

    def __call__(self, part: Solutions) -> np.ndarray:
        """The (time, frequency) positions of some solutions."""
        values = part.time[:, None] if self.against == "time" else part.frequency
        return np.broadcast_to((values - self.origin) / self.unit, part.gain.shape[:2])


@dataclass(frozen=True, eq=False)
class Tracks:
    """Unflagged gains as points, each with the index of its panel and its hand, and whether it has a close rival.

    `hands` are their names. Of a very large table, one point in `stride` is kept, and all that have a rival.
    """

    panel: np.ndarray
    hand: np.ndarray
    x: np.ndarray
    y: np.ndarray
    rival: np.ndarray
    hands: Sequence[str]
    stride: int


def contents(gains: Gains) -> list[str]:
    """Which of phase, amplitude, delay, tec, rate and margin a table has anything to say about."""
    good = np.concatenate([part.gain[_usable(part)] for part in gains.solutions])
    amplitudes = bool((np.abs(np.abs(good) - 1) > _UNCHANGED).any())
    slopes = {name: any(getattr(part, name) is not None for part in gains.solutions) for name in SLOPES}
    phases = bool((np.abs(np.angle(good)) > _UNCHANGED).any()) or not (amplitudes or any(slopes.values()))
    held = {"phase": phases, "amplitude": amplitudes, **slopes, "margin": has_verdicts(gains.solutions)}
    return [name for name in held if held[name]]


def has_verdicts(parts: Sequence[Solutions]) -> bool:
    return any(part.quality is not None and part.quality.verdict.any() for part in parts)


def antenna_keys(gains: Gains) -> list[str]:
    """What each antenna goes by: its name, or # and its index. Those that share a name add their index."""
    names = gains.metadata.antenna_labels
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}#{index}" for index, name in enumerate(names)]


def chosen_antennas(gains: Gains, parts: Sequence[Solutions], antennas: Antennas) -> list[str]:
    """The keys of the antennas asked for, in that order, or of all that have an unflagged gain."""
    keys, solved = antenna_keys(gains), np.any([_usable(part).any(axis=(0, 1, 3)) for part in parts], axis=0)
    if antennas is None:
        found = np.flatnonzero(solved).tolist()
    else:
        found = [_antenna(each, keys) for each in np.ravel(np.array(antennas, object))]
    if not solved[found].any():
        raise DataError("Every selected gain is flagged, so there is nothing to plot. Select more, or lower --minsnr.")
    return [keys[index] for index in dict.fromkeys(found)]


def selected(gains: Gains, windows: Sequence[int] | None, relative_to: Gains | None = None) -> list[Solutions]:
    """The solutions of some windows, divided by those of another table if there is one."""
    if wrong := [each for each in (gains, relative_to or gains) if not isinstance(each, Gains)]:
        raise UsageError(f"Cannot plot a {type(wrong[0]).__name__}. Give the result of solve or of read_gains.")
    parts = [
        part for part in gains.solutions if part.time.size and (windows is None or part.window in np.ravel(windows))
    ]
    if not parts:
        known = ", ".join(str(part.window) for part in gains.solutions) or "none"
        raise DataError(f"The table has no solutions in the selected windows. It has: {known}.")
    if relative_to is None:
        return parts
    others = {part.window: part for part in relative_to.solutions if part.time.size}
    place = {key: index for index, key in enumerate(antenna_keys(relative_to))}
    match = np.array([place.get(key, -1) for key in antenna_keys(gains)])
    pairs = [(part, other) for part in parts if (other := _serving(part, others))]
    if not pairs or (match < 0).all():
        raise DataError(f"The tables have no {'antenna' if pairs else 'window'} in common, so cannot be divided.")
    return [_divided(part, other, match) for part, other in pairs]


def tracks(parts: Sequence[Solutions], quantity: str, antennas: Sequence[int], abscissa: Abscissa) -> Tracks:
    """Gather one quantity of some antennas, in the units of its axis."""
    values = [getattr(part, quantity if quantity in SLOPES else "gain") for part in parts]
    good = [_usable(part)[:, :, antennas] for part in parts]
    hands: Sequence[str] = HANDS if any(part.gain.shape[3] > 1 for part in parts) else ("",)
    if len(hands) > 1 and all(map(_hands_coincide, values, parts)):  # one would hide the other
        hands, good = ("both hands",), [mask[..., :1] for mask in good]
    stride, samples = max(-(-sum(map(np.count_nonzero, good)) // MOST_POINTS), 1), []
    for part, drawn, mask in zip(parts, values, good, strict=True):
        close: np.ndarray = np.zeros(part.gain[:, :, 0].shape, bool)
        if part.quality is not None and quantity == "phase":
            close |= part.quality.verdict == Verdict.AMBIGUOUS
        close = close.max(axis=2, keepdims=True) if len(hands) == 1 else close
        panel, hand, time, channel = mask.transpose(2, 3, 0, 1).nonzero()
        kept = close[time, channel, hand]
        kept[::stride] = True
        panel, hand, time, channel = panel[kept], hand[kept], time[kept], channel[kept]
        own = drawn[time, channel, np.asarray(antennas)[panel], hand]
        samples.append((panel, hand, abscissa(part)[time, channel], own, close[time, channel, hand]))
    panel, hand, x, y, rival = map(np.concatenate, zip(*samples, strict=True))
    y = y * SLOPES[quantity][0] if quantity in SLOPES else np.angle(y, deg=True) if quantity == "phase" else np.abs(y)
    return Tracks(panel, hand, x, y, rival, hands, stride)


def _usable(part: Solutions) -> np.ndarray:
    return ~part.flag & np.isfinite(part.gain)


def _antenna(given: object, keys: list[str]) -> int:
    """A name comes before an index, since names can be digits."""
    if isinstance(given, str) and given in keys:
        return keys.index(given)
    if isinstance(given, Integral) and not isinstance(given, bool) and 0 <= int(given) < len(keys):
        return int(given)
    known = ", ".join(keys[:12]) + (", ..." if len(keys) > 12 else "")
    raise UsageError(f"There is no antenna {given!r}. Give an index below {len(keys)} or a name: {known}.")


def _hands_coincide(values: np.ndarray, part: Solutions) -> bool:
    alike = np.abs(values - values[..., :1]) <= _COINCIDE * np.abs(values)
    return bool((part.flag == part.flag[..., :1]).all() and (alike | part.flag).all())


def _serving(part: Solutions, others: dict[int, Solutions]) -> Solutions | None:
    """The other table's solutions for the same window, or the nearest in frequency if either table has no windows."""
    fitting = [each for window, each in others.items() if part.window == window or ANY_WINDOW in (part.window, window)]
    return min(fitting, key=lambda each: abs(each.frequency.mean() - part.frequency.mean()), default=None)


def _nearest(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(known)
    return order[np.searchsorted((known[order][1:] + known[order][:-1]) / 2, wanted)]


def _divided(part: Solutions, other: Solutions, match: np.ndarray) -> Solutions:
    """Divide by the nearest solutions, whose antennas are at `match`, on the first's reference antenna."""
    times = _nearest(other.time, part.time)
    cells = np.ix_(times, _nearest(other.frequency, part.frequency), match)
    flag = ~_usable(part) | ~(_usable(other) & (other.gain != 0))[cells] | (match < 0)[:, None]
    gain = np.where(flag, 1, part.gain) / np.where(flag, 1, other.gain[cells])
    slopes = {
        name: None
        if getattr(part, name) is None or getattr(other, name) is None
        else getattr(part, name) - getattr(other, name)[cells]
        for name in SLOPES
    }
    theirs = other.reference[times]
    moved = np.flatnonzero((part.reference >= 0) & (theirs >= 0) & (match[part.reference] != theirs))
    at = moved, slice(None), part.reference[moved]
    gain[moved] *= np.exp(-1j * np.angle(gain[at]))[:, :, None]
    flag[moved] |= flag[at][:, :, None]
    for values in slopes.values():
        if values is not None:
            values[moved] -= values[at][:, :, None]
    return replace(part, gain=gain, flag=flag, delay=slopes["delay"], tec=slopes["tec"], rate=slopes["rate"])
