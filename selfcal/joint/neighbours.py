"""The fitted sources outside the patch, which are fitted again as the gains change."""

from __future__ import annotations

import numpy as np

from imaging.beam import Beam
from imaging.fitting import MOST_TERMS, Pull, Sample, SourceFit
from imaging.sources import Sources
from selfcal.joint.averages import Averages

WIDEST = 20.0  # beams
SAMPLE_SIZE = 2**14
SURE_SIGMA = 5.0  # a fainter source could be lost among the errors of a poor sky, so it waits


class Neighbours:
    """Sources as the averages see them. Their spectra are about a `reference` frequency, and the beam is in radians."""

    def __init__(self, data: Averages, beam: Beam, reference: float) -> None:
        self._data, self._offset = data, data.axes.frequency / reference - 1
        drawn = np.random.default_rng(0).permutation(len(data.vis))[:SAMPLE_SIZE]
        sample = Sample(data.wavelengths[drawn], self._offset[data.band[drawn]], data.weight[drawn])
        u, v = sample.uvw[:, :2].T
        self._moments, self._shares = np.stack([u * u, 2 * u * v, v * v]), sample.weight / sample.weight.sum()
        self._fit = SourceFit(sample, beam, WIDEST * beam.major, MOST_TERMS)

    def predict(self, sources: Sources) -> np.ndarray:
        data = self._data
        if not len(sources):
            return np.zeros(len(data.vis), np.complex64)
        return sources.predict(data.metres, data.axes.frequency, self._offset)[data.row, data.band] * data.centring

    def refitted(self, sources: Sources, residual: np.ndarray, noise: float) -> Sources:
        """Fit those again that stand well above a residual of some `noise` at unit weight."""
        data, where = self._data, (self._data.metres, self._data.axes.frequency, self._offset)
        unit = 1 / np.sqrt(data.weight.sum())
        seen = np.sqrt(np.exp(-4 * np.pi**2 * sources.covariance @ self._moments) @ self._shares)
        if not (bright := sources.flux[:, 0] * seen > SURE_SIGMA * noise * unit).any():
            return sources
        values = data.by_row(residual * data.centring.conj()) + sources[bright].predict(*where)
        weight = data.by_row(data.weight.astype(np.float32))

        def pull(trial: Sources) -> Pull:
            return Pull.of_block(trial, *where, values - trial.predict(*where), weight)

        return Sources.joined([self._fit(sources[bright], pull, data.noise * unit, 0.0), sources[~bright]])
