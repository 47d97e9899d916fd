"""The gains of the joint fit: a few terms for each antenna, each with a prior in place of a solution interval."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from selfcal.gains.chain import AMPLITUDE_RANGE
from selfcal.gains.intervals import nearest
from selfcal.joint.priors import Prior

KINDS = ("phase", "delay", "band phases", "amplitude", "band amplitudes")


@dataclass(frozen=True, eq=False)
class Axes:
    """The cells that gains are fitted on.

    Attributes
    ----------
    time : (time,) float
        MJD seconds, rising.
    frequency, group : (band,)
        In Hz, rising; and the run of bands that shares a steady gain.
    antennas : int
    """

    time: np.ndarray
    frequency: np.ndarray
    group: np.ndarray
    antennas: int

    @property
    def reference(self) -> float:
        """The middle of the band, in Hz."""
        return float(self.frequency.mean())

    def group_of(self, frequency: np.ndarray) -> np.ndarray:
        return self.group[nearest(self.frequency, frequency)]


@dataclass(frozen=True, eq=False)
class GainTerm:
    """A part of the logarithm of the gains.

    A "phase" scales as frequency to the `power`: 1 for the troposphere and clocks, -1 for the ionosphere. A "delay"
    is a slope of the phase about the middle of the band, and an "amplitude" is flat. These change with time. "band
    phases" and "band amplitudes" are steady, with a value for each group of bands.

    Attributes
    ----------
    values : (time or group, antenna) float
    """

    kind: str
    values: np.ndarray
    prior: Prior = Prior()  # noqa: RUF009, it is frozen
    power: int = 0

    @property
    def is_phase(self) -> bool:
        return "amplitude" not in self.kind

    @property
    def is_steady(self) -> bool:
        return self.kind.startswith("band")

    def moved(self, change: np.ndarray) -> GainTerm:
        """Add a change. Amplitudes keep to steps that a linear model can foresee, and to those of working antennas."""
        if self.is_phase:
            return replace(self, values=self.values + change)
        return replace(self, values=np.clip(self.values + change.clip(-1, 1), *np.log(AMPLITUDE_RANGE)))

    def spectrum(self, ratio: np.ndarray) -> np.ndarray:
        """Give the factor of the values at some frequencies over the reference."""
        return ratio - 1 if self.kind == "delay" else ratio ** float(self.power)

    def logarithm(self, axes: Axes, frequency: np.ndarray) -> np.ndarray:
        """Give the term's share of the log gains: (time or 1, frequency, antenna) complex."""
        if self.is_steady:
            values = self.values[None, axes.group_of(frequency)]
        else:
            values = self.values[:, None] * self.spectrum(frequency / axes.reference)[:, None]
        return values * (1j if self.is_phase else 1 + 0j)


Terms = tuple[GainTerm, ...]


def logarithm(terms: Terms, axes: Axes, frequency: np.ndarray) -> np.ndarray:
    """Give the log gains, (time, frequency, antenna) complex."""
    nothing = np.zeros((len(axes.time), len(frequency), axes.antennas), complex)
    return sum((each.logarithm(axes, frequency) for each in terms), nothing)


def no_terms(axes: Axes) -> Terms:
    """Give the terms of gains of 1."""
    rows = (axes.group.max() + 1 if kind.startswith("band") else len(axes.time) for kind in KINDS)
    return tuple(GainTerm(kind, np.zeros((count, axes.antennas))) for kind, count in zip(KINDS, rows, strict=True))


def nearest_terms(gain: np.ndarray, solved: np.ndarray, frequency: np.ndarray, axes: Axes) -> Terms:
    """Give the terms nearest to gains of (time, rising frequency, antenna), less the phases that all share."""
    unit = np.where(solved, np.exp(1j * np.angle(gain)), 0)
    for _ in range(3):  # what they share is a mean about each antenna's own level
        level = np.exp(1j * np.angle(unit.sum(axis=0)))
        unit = unit * np.exp(-1j * np.angle((unit * level.conj()).sum(axis=2, keepdims=True)))
    unit = unit * np.exp(-1j * np.angle(unit.sum(axis=(0, 2), keepdims=True)))
    middle, offset = np.angle(unit.sum(axis=1)), frequency / axes.reference - 1
    phase = np.unwrap(np.angle(unit * np.exp(-1j * middle[:, None])) * solved, axis=1)
    phase -= 2 * np.pi * np.rint(np.median(phase, axis=1, keepdims=True) / (2 * np.pi))
    lever = offset[:, None] - _mean(offset[:, None], solved, 1)[:, None]
    slope = _mean(phase * lever, solved, 1) / np.maximum(_mean(lever**2, solved, 1), 1e-12)
    slope -= _mean(slope, solved.sum(axis=1) > 0, 1)[:, None]
    size = np.log(np.abs(gain).clip(1e-30))
    member = axes.group_of(frequency) == np.arange(axes.group.max() + 1)[:, None]

    def steady(values: np.ndarray) -> np.ndarray:
        values = member @ _mean(values, solved, 0) / np.maximum(member.sum(axis=1), 1)[:, None]
        return values - values.mean(axis=1, keepdims=True)

    amplitude = _mean(size, solved, 1)
    values = (
        middle,
        slope,
        steady(phase - slope[:, None] * offset[:, None]),
        amplitude,
        steady(size - amplitude[:, None]),
    )
    return tuple(GainTerm(kind, each) for kind, each in zip(KINDS, values, strict=True))


def with_power(terms: Terms, power: int) -> Terms:
    """Let the phase scale with another power of the frequency. The delay makes up the slope."""
    phase, delay, *rest = terms
    slope = delay.values + (phase.power - power) * phase.values
    return replace(phase, power=power), replace(delay, values=slope), *rest


def _mean(values: np.ndarray, used: np.ndarray, axis: int) -> np.ndarray:
    return np.where(used, values, 0).sum(axis=axis) / np.maximum(used.sum(axis=axis), 1)
