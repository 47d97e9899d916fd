"""The global search for the slopes of one spectrum, over all that its sampling can tell apart."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from selfcal.gains.slopes.basis import Basis

OVERSAMPLING = 3
"""Trials for each width of a peak, at least. The highest then lies within 5% of the peak's height."""
CURVATURE_STEP, MOST_CURVATURES = 0.6, 32
"""With delay and TEC together, the curvature is tried in steps of this rms phase, up to so many on each side."""
NEAR = 1.5
"""Slopes of up to this rms phase are on the main lobe about zero."""
LONGEST_AXIS = 2**18
"""Windows so far apart that they need more cells than this are searched over a narrower range."""
_BLOCK = 2**20


@dataclass(frozen=True, eq=False)
class _Axis:
    """Samples put into the nearest cells of an even grid. `slope` is what each `kept` term of the FFT stands for."""

    cell: np.ndarray
    size: int
    kept: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, phase: np.ndarray) -> _Axis:
        """`phase` is that of a unit slope. The range is half a turn from a typical sample to the next."""
        offset = phase - phase.min()
        if not offset.any():
            return cls(np.zeros(len(phase), np.int64), 1, np.zeros(1, np.int64), np.zeros(1))
        gaps = np.diff(np.unique(offset))
        spacing = max(float(np.sort(gaps)[(len(gaps) - 1) // 2]), offset.max() / LONGEST_AXIS)
        finer = next(n for n in (1, 2, 4) if np.abs((offset / spacing * n + 0.5) % 1 - 0.5).max() <= n / 8)
        cell = np.round(offset / spacing * finer).astype(np.int64)
        size = 2 ** math.ceil(math.log2(OVERSAMPLING * (cell.max() + 1)))
        turns = np.fft.fftfreq(size) * finer
        kept = np.flatnonzero(np.abs(turns) <= 0.5)
        return cls(cell, size, kept, 2 * np.pi * turns[kept] / spacing)

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self.size == 1:
            return values.sum(axis=-1, keepdims=True)
        gridded = np.zeros((*values.shape[:-1], self.size), np.complex64)
        if len(np.unique(self.cell)) == len(self.cell):
            gridded[..., self.cell] = values
        else:
            np.add.at(gridded.T, self.cell, values.T)
        found = np.fft.fft(gridded)
        return found if len(self.kept) == self.size else found[..., self.kept]

    def backward(self, values: np.ndarray) -> np.ndarray:
        terms = np.zeros((*values.shape[:-1], self.size), np.complex64)
        terms[..., self.kept] = values
        return np.fft.ifft(terms, norm="forward")[..., self.cell]


class Search:
    """Turns spectra back by every trial slope, and sums them.

    Attributes
    ----------
    trials : (trial, slope)
        Scaled as in the basis.
    penalty : float
        The logarithm of the number of independent trials: what the highest peak of noise gains in log-likelihood.
    """

    def __init__(self, basis: Basis) -> None:
        self._shape = len(basis.elapsed), len(basis.frequency)
        design = basis.design[:, 1:].reshape(*self._shape, -1)
        spectral = [design[0, :, k] for k, name in enumerate(basis.names) if name != "rate"]
        self._frequency = _Axis.of(spectral[0] if spectral else np.zeros(self._shape[1]))
        self._time = _Axis.of(design[..., -1].mean(axis=1) if "rate" in basis.names else np.zeros(self._shape[0]))
        steps, lean, bend = _curvatures(*spectral) if len(spectral) == 2 else (np.zeros(1), 0.0, np.zeros(1))
        self._bends = np.exp(-1j * np.outer(steps, bend)).astype(np.complex64)
        second, rate, first = np.meshgrid(steps, self._time.slope, self._frequency.slope, indexing="ij")
        columns = [first - lean * second, second][: len(spectral)] + [rate] * ("rate" in basis.names)
        self.trials = np.column_stack([column.ravel() for column in columns])
        self._near = np.flatnonzero(basis.rms(self.trials) <= NEAR)
        self.penalty = math.log(len(self.trials) / len(self._near)) + 1

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        """Give (spectrum, trial) from (spectrum, sample). Its phase refers to the first cell, not to the pivot."""
        values = spectra.reshape(-1, 1, *self._shape) * self._bends[:, None]
        values = self._time.forward(self._frequency.forward(values).swapaxes(2, 3))
        return values.swapaxes(2, 3).reshape(len(spectra), -1)

    def spread(self, sums: np.ndarray) -> np.ndarray:
        """The adjoint of `transform`."""
        values = sums.reshape(len(sums), len(self._bends), len(self._time.kept), -1).swapaxes(2, 3)
        values = self._frequency.backward(self._time.backward(values).swapaxes(2, 3))
        return np.sum(values * self._bends[:, None].conj(), axis=1).reshape(len(sums), -1)

    def peaks(self, spectra: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the best slopes of each spectrum, and their log-likelihood less the penalty if they are not near zero.

        `noise` is the variance per real component of the sum of each spectrum.
        """
        best, score = np.zeros(len(spectra), np.int64), np.zeros(len(spectra))
        for rows in self._blocks(len(spectra)):
            size = np.abs(self.transform(spectra[rows]))
            own = np.column_stack([self._near[size[:, self._near].argmax(axis=1)], size.argmax(axis=1)])
            scores = np.take_along_axis(size, own, 1).astype(float) ** 2 / (2 * noise[rows, None]) - [0, self.penalty]
            best[rows], score[rows] = own[np.arange(len(own)), scores.argmax(axis=1)], scores.max(axis=1)
        return self.trials[best], score

    def _blocks(self, count: int) -> Iterator[slice]:
        step = max(1, _BLOCK // (len(self._bends) * self._time.size * self._frequency.size))
        return (slice(start, start + step) for start in range(0, count, step))


def _curvatures(delay: np.ndarray, tec: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Split TEC into its likeness to a delay, which the FFT searches, and a bend. Give the TECs to try, and both."""
    if len(np.unique(delay)) < 3:
        return np.zeros(1), 0.0, np.zeros(1)
    lean = float(delay @ tec / (delay @ delay))
    bend = tec - lean * delay
    reach = np.pi / np.median(np.diff(np.unique(tec)))
    count = min(int(reach * bend.std() / CURVATURE_STEP + 0.5), MOST_CURVATURES)
    return np.arange(-count, count + 1) * CURVATURE_STEP / max(bend.std(), 1e-12), lean, bend
