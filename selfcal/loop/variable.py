"""One source that varies among steady ones. The gains would make up for it, and so move or rescale all the others.

Its light curve is fitted in each integration together with free gains, so that only closure quantities measure it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from selfcal.gains.amplitudes import solve_amplitudes
from selfcal.gains.chain import ChainSolution
from selfcal.gains.correction import Calibration
from selfcal.gains.intervals import Solint, nearest
from selfcal.gains.terms import Term
from selfcal.loop.policy import POLICY
from selfcal.loop.summed import SummedData
from selfcal.phase.batch import solve_batch
from selfcal.quality.patterns import Fit
from selfcal.synthesis import ImageModel
from selfcal.visibilities import Chunk, Field, Rows, parallel_hands

STEPS = 8  # of fitting the gains and the flux in turn. The gains take up little of a change, so few are needed
ALONE = 30.0  # times the rest of the sky: a start from which an integration is all the source's


@dataclass(frozen=True, eq=False)
class VariableSky:
    """The `rest` of a sky, plus a `source` times a `factor` for each of some rising times."""

    rest: ImageModel
    source: ImageModel
    time: np.ndarray
    factor: np.ndarray

    def predict(self, uvw: np.ndarray, frequency: np.ndarray, field: Field) -> np.ndarray:
        """Give the mean sky."""
        return self.rest.predict(uvw, frequency, field) + self._of_source(uvw, frequency, field, self.factor.mean())

    def predict_rows(self, rows: Rows, frequency: np.ndarray, field: Field) -> np.ndarray:
        return self.predict(rows.uvw, frequency, field) + self.change(rows, frequency, field)

    def change(self, rows: Rows, frequency: np.ndarray, field: Field) -> np.ndarray:
        """Give what some rows see beyond the mean sky."""
        factor = self.factor[nearest(self.time, rows.time), None] - self.factor.mean()
        return self._of_source(rows.uvw, frequency, field, factor)

    def _of_source(self, uvw: np.ndarray, frequency: np.ndarray, field: Field, factor: np.ndarray) -> np.ndarray:
        return self.source.predict(uvw, frequency, field) * factor.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Steadying:
    """Takes a sky's changes, times the gains, out of uncalibrated rows, which then see its mean."""

    sky: VariableSky
    calibration: Calibration

    def __call__(self, chunk: Chunk) -> Chunk:
        rows, hands = chunk.rows, list(parallel_hands(chunk.correlations).values())
        seen = (chunk.data != 0) & np.isin(np.arange(len(chunk.correlations)), hands)
        inverse = self.calibration(replace(chunk, data=np.ones_like(chunk.data))).data
        change = self.sky.change(rows, chunk.frequency, self.sky.source.field)[:, :, None]
        return replace(chunk, data=chunk.data - seen * change / inverse)


class LightCurves:
    """Fits light curves to the data that `whole` has summed against a steady sky. `gains` line up their bands.

    Attributes
    ----------
    time, misfit : (integration,) float
        The misfit is that of the steady sky, with the best gains of each integration.
    """

    def __init__(self, whole: SummedData, gains: ChainSolution) -> None:
        self._whole, self._graph, sums = whole, whole.cells.graph, whole.sums
        self._turn = np.exp(-1j * np.angle(gains.evaluate(sums.intervals).products(self._graph)))
        self._steady, self._data_power = self._summed(whole), sums.data_power.sum(axis=(1, 2, 3))
        self._samples = np.maximum(2 * sums.count.sum(axis=(1, 2, 3)), 1)
        self.time, self.misfit = whole.cells.time[sums.intervals], self._with_gains(*self._steady, 0.0)[1]
        self.noise = max(float(np.median((self.misfit / self._samples)[self._samples > 1])), 1e-300)

    @property
    def excess(self) -> np.ndarray:
        """The standard deviations by which each integration's misfit exceeds the typical one."""
        return (self.misfit / self.noise - self._samples) / np.sqrt(2 * self._samples)

    def unexplained(self, noise: float) -> float:
        """Give the misfit beyond that of some thermal variance at unit weight."""
        return max(float(self.misfit.sum() - noise * (self._samples - 2 * self._graph.antennas).clip(0).sum()), 0.0)

    def fit(self, rest: ImageModel, source: ImageModel) -> tuple[VariableSky, float]:
        """Give the sky in which a source varies, and the misfit that this removes; 0 if chance explains that."""
        (of_rest, rest_power), (of_source, power), (_, both) = (
            self._summed(self._against(each)) for each in (rest, source, rest.plus(source))
        )
        parts, powers = np.array([of_rest, of_source]), np.array([rest_power, (both - rest_power - power) / 2, power])
        starts = 1.0, ALONE * math.sqrt(rest_power.sum() / power.sum())
        fits = np.array([self._descend(parts, powers, np.full(len(power), start)) for start in starts])
        factor, information, misfit = fits[fits[:, 2].argmin(axis=0), :, np.arange(len(power))].T
        factor, count = self._smoothed(factor, information / self.noise)
        steady = self._with_gains(*_combined(parts, powers, np.full(len(power), np.median(factor))), self._stiffness)[1]
        varying = (
            self._with_gains(*_combined(parts, powers, factor), self._stiffness)[1] if count < len(power) else misfit
        )
        order = np.argsort(self.time, kind="stable")
        varies = count > 1 and Fit(float((steady - varying).sum() / self.noise), count - 1).excess > 0
        return VariableSky(rest, source, self.time[order], factor[order]), float((self.misfit - varying).sum()) * varies

    @property
    def _stiffness(self) -> float:
        return self.noise / POLICY.amplitude_prior**2

    def _descend(self, parts: np.ndarray, powers: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give each integration's factor, its inverse variance at unit noise, and the misfit."""
        held = self._stiffness * self._graph.antennas / 4  # of the scale that all the gains share
        for _ in range(STEPS):
            product, misfit = self._with_gains(*_combined(parts, powers, factor), self._stiffness)
            (of_rest, of_source), size = (parts * product.conj()).real.sum(axis=2), np.abs(product) ** 2
            rest, cross, own = (powers * size).sum(axis=2) + np.array([[held], [0], [1e-300]])
            information = np.maximum(own - cross**2 / rest, 1e-300)
            flux = (of_source - cross * (of_rest + held) / rest) / information
            factor = np.maximum(flux, 0) / np.maximum((of_rest + held - cross * flux) / rest, 1 / ALONE)
        return factor, rest * information / (rest + 2 * factor * cross + factor**2 * own), misfit

    def _smoothed(self, factor: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, int]:
        """Average over the observations, or else the scans, unless the factor changes within them. Count the values."""
        cells, own = self._whole.cells, self._whole.sums.intervals
        scans = cells.interval_of(cells.layout_of(Term(solint=Solint("scan"))))
        for label in (cells.epoch, scans):
            index = np.unique(label[own], return_inverse=True)[1]
            mean = (np.bincount(index, information * factor) / np.bincount(index, information))[index]
            if not Fit(float(information @ (factor - mean) ** 2), len(factor) - int(index.max()) - 1).excess:
                return mean, int(index.max()) + 1
        return factor, len(factor)

    def _with_gains(self, coherence: np.ndarray, power: np.ndarray, stiffness: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the best ``g_i conj(g_j)`` of each integration, and the misfit that they leave with their prior."""
        graph = self._graph
        found = solve_batch(graph.antenna1, graph.antenna2, coherence, graph.antennas, rivals=False, loops_only=False)
        turn = graph.product(np.exp(1j * found.phases))
        aligned = (coherence * turn.conj()).real
        size = graph.product(amplitude := solve_amplitudes(graph, aligned, power, np.full(len(power), stiffness))[0])
        prior = stiffness * (np.log(amplitude) ** 2).sum(axis=1)
        return size * turn, self._data_power - (size * (2 * aligned - size * power)).sum(axis=1) + prior

    def _against(self, model: ImageModel) -> SummedData:
        whole = self._whole
        return SummedData(whole.workspace, whole.cells, model, whole.sample.options, whole.limit)

    def _summed(self, data: SummedData) -> tuple[np.ndarray, np.ndarray]:
        return (data.sums.coherence * self._turn).sum(axis=(1, 2)), data.sums.model_power.sum(axis=(1, 2))


def _combined(parts: np.ndarray, powers: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the coherence and the model's power of the rest plus the source times a factor for each integration."""
    factor = factor[:, None]
    return parts[0] + factor * parts[1], np.maximum(powers[0] + 2 * factor * powers[1] + factor**2 * powers[2], 0)
