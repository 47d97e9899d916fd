"""Gains for the faint pointings of a mosaic, from the bright ones before and after them.

A pointing with little flux gives solutions that are noise, and cross-validation cannot object, since there is nothing
to predict. Applying them would scatter its faint sources. So the bright pointings tell how fast the gains change,
and each faint interval keeps its own solution only if that is better than what its neighbours imply.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from selfcal.gains.estimate import Estimate
from selfcal.gains.intervals import Bands
from selfcal.gains.slopes.fit import Fit
from selfcal.gains.slopes.term import SlopeSolution
from selfcal.gains.solution import GainSolution, Solution, Track
from selfcal.gains.table import Quality

BRIGHT = 0.25  # of the model's power in the brightest intervals: these always keep their own solutions
WORST_VARIANCE = 0.5  # rad^2: beyond this a solution follows the noise more than the gains, however fast they change
SLOPE_SNR = 5.0  # under this a search for a delay or a rate often finds a peak of the noise
_MOST_PAIRS = 512  # for each lag: more would not change the fit


@dataclass(frozen=True, eq=False, kw_only=True)
class BorrowedSolution(GainSolution):
    """`estimate` lacks the faint intervals. Their gains relax from their neighbours' to the observation's mean.

    Attributes
    ----------
    memory : float
        Seconds over which the gains' correlation falls by e.
    """

    memory: float

    @property
    def borrowed(self) -> float:
        """The share of the intervals that have no solution of their own."""
        return 1 - len(self.estimate.intervals) / len(self.layout.intervals)

    def evaluate(self, cells: np.ndarray, bands: Bands) -> Track:
        track, found, layout = super().evaluate(cells, bands), self.estimate, self.layout
        faint = ~np.isin(self.cells.interval_of(layout)[cells], found.intervals)
        own = bands.within(layout.bands) if len(layout.bands) > 1 else slice(None)
        time, epochs = _times(self), _epochs(self)[found.intervals]
        gain, group = track.gain.copy(), track.group.copy()
        for epoch in np.intersect1d(self.cells.epoch[cells[faint]], epochs):
            rows, lenders = np.flatnonzero(faint & (self.cells.epoch[cells] == epoch)), np.flatnonzero(epochs == epoch)
            good = ~found.flag[lenders] & (found.group[lenders] == 0)
            bridge = _bridge(time[lenders], self.cells.time[cells[rows]], self.memory)
            phasor = _relaxed(np.exp(1j * np.angle(found.gain[lenders])), good, *bridge[:2])
            size = _relaxed(np.log(np.abs(found.gain[lenders]).clip(min=1e-30)), good, *bridge[:2])
            gain[rows] = np.exp(size + 1j * np.angle(phasor))[:, own]
            group[rows] = np.where(good.any(axis=0) | self.optional, 0, -1)[own]
        return Track(gain, group)


@dataclass(frozen=True, eq=False)
class Borrowing:
    """Drops the solutions that neighbours can better. `power` is the model's weighted power in each cell in time."""

    power: np.ndarray

    def __call__(self, solution: Solution) -> Solution:
        if isinstance(solution, SlopeSolution):
            return self._slopes(solution)
        return self._gains(solution) if type(solution) is GainSolution else solution

    def _rank(
        self, solution: GainSolution | SlopeSolution, intervals: np.ndarray, snr: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mark the bright intervals, and give the variance that each one's phases should have. `snr` is 0 if unsolved.

        It comes from the model, since a faint interval's own signal-to-noise ratio measures the noise that it fitted.
        """
        layout, epochs = solution.layout, _epochs(solution)[intervals]
        power = np.bincount(solution.cells.interval_of(layout), self.power, len(layout.intervals))[intervals]
        solved, bright = snr.any(axis=(1, 2, 3)) & (power > 0), np.zeros(len(power), bool)
        for epoch in np.unique(epochs[solved]):  # an observation cannot borrow from another
            own = solved & (epochs == epoch)
            bright |= own & (power >= BRIGHT * np.quantile(power[own], 0.98))
        ratios = snr[bright].astype(float) ** 2 / power[bright, None, None, None]
        per_power = np.median(ratios[ratios > 0]) if bright.any() else 0.0
        return bright, 1 / np.maximum(per_power * power * solved, 1e-30)

    def _slopes(self, solution: SlopeSolution) -> SlopeSolution:
        """An interval without slopes takes those of the nearest."""
        fit, epochs = solution.fit, _epochs(solution)[solution.intervals]
        bright, variance = self._rank(solution, solution.intervals, np.nan_to_num(fit.snr) * (fit.group >= 0))
        keep = bright | (variance < SLOPE_SNR**-2) | ~np.isin(epochs, epochs[bright])
        return replace(solution, intervals=solution.intervals[keep], fit=Fit(*(values[keep] for values in fit)))

    def _gains(self, solution: GainSolution) -> GainSolution:
        found, layout = solution.estimate, solution.layout
        time, epochs = _times(solution), _epochs(solution)[found.intervals]
        bright, variance = self._rank(solution, found.intervals, found.snr * ~found.flag * (found.group == 0))
        if not bright.any() or bright.sum() == len(layout.intervals):
            return solution
        scatter, memory = _wander(solution, np.flatnonzero(bright), variance)
        keep = ~np.isin(epochs, epochs[bright])
        for epoch in np.unique(epochs[bright]):
            own, lenders = epochs == epoch, np.flatnonzero(bright & (epochs == epoch))
            sides, shares, unknown = _bridge(time[lenders], time[own], memory)
            error = scatter * unknown + (shares**2 * variance[lenders][sides]).sum(axis=0)
            keep[own] = bright[own] | (variance[own] < np.minimum(error, WORST_VARIANCE))
        if keep.sum() == len(layout.intervals):
            return solution
        parts: dict[str, Any] = {item.name: getattr(solution, item.name) for item in fields(solution)}
        parts["estimate"] = _only(found, keep)
        return BorrowedSolution(**parts, memory=memory)


def _times(solution: GainSolution) -> np.ndarray:
    return solution.layout.intervals.span[solution.estimate.intervals].mean(axis=1)


def _epochs(solution: GainSolution | SlopeSolution) -> np.ndarray:
    """Give the observation of each of the term's intervals."""
    epochs = np.zeros(len(solution.layout.intervals), int)
    epochs[solution.cells.interval_of(solution.layout)] = solution.cells.epoch
    return epochs


def _bridge(known: np.ndarray, wanted: np.ndarray, memory: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Interpolate an Ornstein-Uhlenbeck process.

    Gives the known times on either side, (2, wanted), their shares, and the share of the variance that stays unknown.
    """
    order = np.argsort(known, kind="stable")
    sides = np.searchsorted(known[order], wanted) + np.array([[-1], [0]])
    present, sides = (sides >= 0) & (sides < len(known)), order[np.clip(sides, 0, len(known) - 1)]
    kept = np.minimum(np.exp(-np.abs(known[sides] - wanted) / memory), 1 - 1e-9) * present
    lost, norm = 1 - kept**2, 1 - kept.prod(axis=0) ** 2
    return sides, kept * lost[::-1] / norm, lost.prod(axis=0) / norm


def _relaxed(values: np.ndarray, good: np.ndarray, sides: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Give the mean of the good values, plus a share of each neighbour's departure from it."""
    mean = (values * good).sum(axis=0) / np.maximum(good.sum(axis=0), 1)
    return mean + (((values - mean) * good)[sides] * shares[..., None, None, None]).sum(axis=0)


def _wander(solution: GainSolution, bright: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """Fit the variance of an antenna's gain about its mean, and its memory, to pairs of bright intervals."""
    found, time, epochs = solution.estimate, _times(solution), _epochs(solution)[solution.estimate.intervals]
    steps = np.unique(np.geomspace(1, max(len(bright) - 1, 1), 16).astype(int))
    pairs = [np.stack([bright[:-step], bright[step:]])[:, :: 1 + len(bright) // _MOST_PAIRS] for step in steps]
    early, late = np.concatenate(pairs, axis=1)
    good = (~found.flag & (found.group == 0))[:, 0, 0]
    both, lag = good[early] & good[late], np.abs(time[late] - time[early])
    if not (usable := (epochs[early] == epochs[late]) & (both.sum(axis=1) > 2) & (lag > 0)).any():
        return WORST_VARIANCE, solution.cells.timeline.cadence
    early, late, both, lag = early[usable], late[usable], both[usable], lag[usable]
    ratio = np.divide(found.gain[late, 0, 0], found.gain[early, 0, 0], out=np.ones(both.shape, complex), where=both)
    if solution.term.kind == "amplitude":
        change = np.var(np.log(np.abs(ratio)), axis=1, where=both)
    else:  # the length of the mean phasor does not depend on the reference antenna
        change = -2 * np.log(np.abs(np.mean(ratio / np.abs(ratio), axis=1, where=both)).clip(min=0.1))
    octave = np.unique(np.rint(np.log2(lag)), return_inverse=True)[1]
    count = np.bincount(octave)
    lag, change, noise = (np.bincount(octave, each) / count for each in (lag, change, variance[early] + variance[late]))
    weight, memories = count**0.5 / np.maximum(change, 1e-12) ** 2, np.geomspace(lag[0] / 4, 4 * lag[-1], 32)
    shapes = -2 * np.expm1(-lag / memories[:, None])
    scatters = np.maximum(shapes @ (weight * (change - noise)) / (shapes**2 @ weight), 0)
    best = int(np.argmin((scatters[:, None] * shapes + noise - change) ** 2 @ weight))
    return float(scatters[best]), float(memories[best])


def _only(found: Estimate, keep: np.ndarray) -> Estimate:
    quality = Quality(*(getattr(found.quality, item.name)[keep] for item in fields(Quality)))
    arrays = {name: values[keep] for name, values in vars(found).items() if isinstance(values, np.ndarray)}
    return replace(found, quality=quality, **arrays)
