"""The averages of one fit, what they can hold, and the estimate of their errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from selfcal.errors import DataError, UsageError
from selfcal.modelfit.shapes import Shapes
from selfcal.sparse.averages import Averager, Averages, Samples
from selfcal.sparse.errors import AmplitudePrior, BaselineErrors, Floor
from selfcal.sparse.joint import Fit
from selfcal.sparse.search import FIRST_FLOOR, USUAL_SCATTER, shortest_inner

LEAST_SIGNAL = 5.0
"""Of an antenna in one solution. Below it, phases that are fitted to noise make flux."""
EXACT = 1e-7
"""The scatter of amplitudes that are held at 1."""
LEAST_SCATTER = 1e-5
ROUNDS = 12
"""The floor and the amplitudes' scatter fall by up to a factor of 3 in each."""


class Problem:
    """Averages in units of `unit` Jy and `longest` wavelengths. `scatter` is that of the amplitudes, if it is known."""

    def __init__(self, samples: Samples, noise: Callable[[], float], scatter: float | None, *, exact: bool) -> None:
        self.exact, self._scatter = exact, EXACT if exact else scatter
        self._samples, self._averager = samples, Averager(samples, noise, aligns=not exact)
        data = self._averager.averages
        self.longest = float(data.length.max())
        self.outer = data.length / self.longest < shortest_inner(data.length / self.longest, math.inf)
        self.unit = float(np.quantile(np.abs(data.vis[~self.outer]), 0.95))
        if not self.unit > 0:
            raise DataError("The selected visibilities are zero. Choose another --data-column.")
        self.data = self._scaled(data)

    def check(self, parameters: int) -> None:
        """Refuse a fit that the data cannot hold."""
        data, measured, what = self.data, 2 * len(self.data), "real numbers"
        if not self.exact:
            ends = (each * len(data.time) + data.interval for each in (data.antenna1, data.antenna2))
            gains = np.bincount(np.union1d(*ends) % len(data.time))
            baselines = np.bincount(data.interval)
            measured = int(np.maximum(baselines - gains + 1, 0).sum() + np.maximum(baselines - gains, 0).sum())
            what = "closure phases and amplitudes"
        if parameters >= measured:
            raise UsageError(
                f"The fit has {parameters} parameters, and the averaged data hold only {measured} {what}. Fit fewer "
                "components, hold some parameters, or select more data."
                + " For calibrated data, --exact-gains leaves more."
                * (not self.exact)
            )
        if not self.exact and not self._averager.signal >= LEAST_SIGNAL:
            raise DataError(
                f"The source is too weak to marginalise the gains: an antenna sees it at {self._averager.signal:.1f} "
                f"sigma, and {LEAST_SIGNAL:g} are needed. If the data are calibrated, pass --exact-gains."
            )

    def unaligned(self) -> Averages:
        """Give the averages with the phases as they came."""
        return self._scaled(Averager(self._samples, lambda: self._averager.noise, aligns=False).averages)

    def first(self, sky: Shapes) -> Fit:
        data = self.data
        prior = AmplitudePrior.of(self._scatter or USUAL_SCATTER, data.antennas, known=self._scatter is not None)
        floor = Floor(FIRST_FLOOR, FIRST_FLOOR * float(np.median(np.abs(data.vis))))
        gain, steady = np.zeros((data.antennas, len(data.time)), complex), BaselineErrors.of(data, fitted=False)
        prior = replace(prior, least=LEAST_SCATTER)
        return Fit(data, sky, gain, prior, floor, np.ones(len(data)), self.outer, steady, phased=self.exact)

    def unsmeared(self, fit: Fit) -> Fit:
        def predict(uv: np.ndarray) -> np.ndarray:
            return self.unit * fit.sky.predict(uv / self.longest)

        return replace(fit, data=self._scaled(self._averager.unsmeared(predict, fit.product)))

    def settled(self, fit: Fit) -> Fit:
        """Fit, and estimate the errors from what is left, until neither changes."""
        for number in range(ROUNDS):
            last = fit = fit.improved(6, 0.1)
            fit = (self.unsmeared(fit) if number % 2 == 0 else fit).reweighted(prior=True)
            changes = np.log(fit.variance / last.variance).mean(), np.log(fit.scatter / last.scatter).mean()
            if number > 2 and np.abs(changes).max() < 0.02:
                break
        return fit.improved(20, 0.01)

    def _scaled(self, data: Averages) -> Averages:
        if self.exact:  # one set of gains, all 1, serves every time
            data = replace(data, interval=np.zeros_like(data.interval), time=data.time[:1])
        return replace(data, vis=data.vis / self.unit, variance=data.variance / self.unit**2, uv=data.uv / self.longest)


def shapes_of(fit: Fit) -> Shapes:
    assert isinstance(fit.sky, Shapes)
    return fit.sky
