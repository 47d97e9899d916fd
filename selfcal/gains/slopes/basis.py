"""The phase that a unit of delay, TEC or rate gives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

TEC_PHASE = -8.44797245e9
"""Radians times Hz for one TECU, with the sign of DP3 and LoSoTo."""

KINDS = ("delay", "tec", "delay+tec", "pure delay", "pure tec", "rate", "delay+rate", "tec+rate", "delay+tec+rate")
"""The kinds of term. A pure one has no constant of its own: its phase is zero at zero or at infinite frequency."""


def parameters(kind: str) -> tuple[str, ...]:
    return tuple(kind.removeprefix("pure ").split("+"))


def whole_phase(name: str, frequency: np.ndarray | float) -> np.ndarray:
    """Give the radians of a "delay" of one second, or of a "tec" of one TECU."""
    return 2 * np.pi * np.asarray(frequency) if name == "delay" else TEC_PHASE / np.asarray(frequency)


def unit_phase(
    name: str, frequency: np.ndarray, pivot: np.ndarray | float, elapsed: np.ndarray | float = 0.0
) -> np.ndarray:
    """Give the radians of one unit, less those at the `pivot` frequency. A rate is in seconds of delay per second."""
    if name == "rate":
        return 2 * np.pi * frequency * elapsed
    return whole_phase(name, frequency) - whole_phase(name, pivot)


@dataclass(frozen=True, eq=False)
class Basis:
    """The samples that one solution spans, which are each of some times at each of some frequencies.

    Attributes
    ----------
    names : tuple of str
        The slopes.
    frequency, width : (band,)
        In Hz.
    elapsed : (time,)
        Seconds from the middle of the interval.
    """

    names: tuple[str, ...]
    frequency: np.ndarray
    width: np.ndarray
    elapsed: np.ndarray

    @property
    def pivot(self) -> float:
        return float(self.frequency.mean())

    @property
    def period(self) -> float:
        """The delay that turns every band alike, if the first slope is a delay and the bands lie on a grid; else 0."""
        steps = np.diff(np.unique(self.frequency))
        if self.names[0] != "delay" or not len(steps):
            return 0.0
        places = np.cumsum(steps) / steps.min()
        return float(1 / steps.min()) if np.abs(places - places.round()).max() < 1e-4 else 0.0

    @cached_property
    def units(self) -> np.ndarray:
        """(sample, slope) radians for one unit."""
        shape = len(self.elapsed), len(self.frequency)
        phases = (unit_phase(name, self.frequency, self.pivot, self.elapsed[:, None]) for name in self.names)
        return np.column_stack([np.broadcast_to(phase, shape).ravel() for phase in phases])

    @cached_property
    def scale(self) -> np.ndarray:
        """(slope,) the rms phase of one unit. The fit counts in these, so that all its numbers are radians."""
        rms = np.sqrt(np.mean(self.units**2, axis=0))
        return np.where(rms > 0, rms, 1)

    @cached_property
    def design(self) -> np.ndarray:
        """(sample, 1 + slope): the constant, then each slope with an rms of 1, or 0 if no sample shows it."""
        return np.column_stack([np.ones(len(self.units)), self.units / self.scale])

    def rms(self, slopes: np.ndarray) -> np.ndarray:
        """Give the rms phase of scaled slopes, (..., slope). A delay and a TEC can nearly cancel."""
        columns = self.design[:, 1:]
        return np.sqrt(np.abs(np.sum(slopes @ (columns.T @ columns / len(columns)) * slopes, axis=-1)))
