"""Averaging over minutes and over the band, without a model, whatever the stations' phases do meanwhile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from selfcal.phase.batch import solve_batch

ALIGNMENTS = 4
"""Each pass aligns the integrations with their mean. An antenna that the first of them lacks needs three."""
FEWEST_DEGREES = 30
"""With fewer degrees of freedom the scatter is a worse measure of the noise than the one that is given."""
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Samples:
    """Visibilities of each integration, stream and baseline. A stream is one polarisation of one band.

    Attributes
    ----------
    vis, weight : (integration, stream, baseline)
        The weight is 0 where there is nothing.
    uv : (integration, baseline, 2)
        Metres.
    wavenumber : (stream,)
        Wavelengths to the metre.
    time, interval : (integration,)
        Seconds, and the number of the interval over which it is averaged, from 0.
    antenna1, antenna2 : (baseline,)
    """

    vis: np.ndarray
    weight: np.ndarray
    uv: np.ndarray
    wavenumber: np.ndarray
    time: np.ndarray
    interval: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum along the first axis over each interval."""
        order = np.argsort(self.interval, kind="stable")
        return np.add.reduceat(values[order], np.unique(self.interval[order], return_index=True)[1])


@dataclass(frozen=True, eq=False)
class Averages:
    """One visibility for each interval and baseline that has data. All arrays but `time` run over those.

    `uv` is (visibility, 2) in wavelengths, `variance` the thermal one of each real component, and `time` the middle
    of each interval in seconds.
    """

    vis: np.ndarray
    variance: np.ndarray
    uv: np.ndarray
    interval: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    time: np.ndarray
    antennas: int

    def __len__(self) -> int:
        return len(self.vis)

    def __getitem__(self, which: np.ndarray) -> Averages:
        return replace(self, **{item.name: getattr(self, item.name)[which] for item in fields(self)[:-2]})

    @property
    def length(self) -> np.ndarray:
        return np.hypot(*self.uv.T)

    @property
    def even_weight(self) -> np.ndarray:
        """Weights that heed neither the noisiest visibilities, nor the most sensitive alone."""
        return 1 / (self.variance + np.median(self.variance))

    def share(self, values: np.ndarray) -> float:
        """Give the rms of some values over that of the visibilities."""
        return float(np.sqrt(self.even_weight @ np.abs(values) ** 2 / (self.even_weight @ np.abs(self.vis) ** 2)))


class Averager:
    """Takes out the phases that differ between the streams and the integrations of each interval, and averages.

    Without `aligns` the phases stay as they are.

    Attributes
    ----------
    averages : Averages
    noise : float
        The variance of a real component at unit weight. The given function is asked if the averages cannot measure it.
    coherence : float
        The share of the power that averaging would have kept with the phases as they are.
    signal : float
        The median signal-to-noise ratio of an antenna in one of the solutions that the averages rest on.
    """

    def __init__(self, samples: Samples, noise: Callable[[], float] = lambda: 1.0, *, aligns: bool = True) -> None:
        self._aligns = aligns
        self._antennas = int(samples.antenna2.max()) + 1
        self._samples, self._weight = samples, samples.weight.sum(axis=1)
        total = samples.total(self._weight)
        self._present = total > 0
        self._total = np.maximum(total, _TINY)
        self._given_noise = cache(noise)
        self._aligned, moved = self._align(samples.vis)
        reach = np.einsum("tsb,s->tb", samples.weight, samples.wavenumber)[..., None] * samples.uv
        interval, baseline = np.nonzero(self._present)
        self.averages = Averages(
            self._mean(self._aligned)[self._present],
            self.noise / total[self._present],
            (samples.total(reach) / self._total[..., None])[self._present],
            interval,
            samples.antenna1[baseline],
            samples.antenna2[baseline],
            samples.total(samples.time) / samples.total(np.ones(len(samples.time))),
            self._antennas,
        )
        plain, aligned = (np.abs(self._mean(each))[self._present] for each in (samples.vis, self._aligned))
        self.coherence = float(np.median(plain / np.maximum(aligned, _TINY)) ** 2)
        self.signal = self._signal(np.where(moved, samples.total(np.ones(len(samples.time))), 1))

    def unsmeared(self, predict: Callable[[np.ndarray], np.ndarray], gain: np.ndarray) -> Averages:
        """Average again, without the changes within each average that a model and its gains predict."""
        samples, centre, product = self._samples, *np.zeros((2, *self._present.shape), complex)
        centre[self._present], product[self._present] = predict(self.averages.uv), gain
        vis, used = self._aligned.copy(), self._weight > 0
        centre, product = centre[samples.interval][used], product[samples.interval][used]
        for wavenumber in np.unique(samples.wavenumber):
            change = np.zeros(used.shape, complex)
            change[used] = product * (predict(samples.uv[used] * wavenumber) - centre)
            vis[:, samples.wavenumber == wavenumber] -= change[:, None]
        vis = self._mean(self._align(vis)[0])
        return replace(self.averages, vis=vis[self._present], variance=self.noise / self._total[self._present])

    @property
    def closes(self) -> bool:
        """Whether enough is measured beyond the gains to say anything of the sky."""
        data = self.averages
        gains = len(np.union1d(*(each * len(data.time) + data.interval for each in (data.antenna1, data.antenna2))))
        return 2 * (len(data) - gains) + len(data.time) >= FEWEST_DEGREES

    def gain_variance_ratio(self) -> list[float]:
        """Compare the stations' changes within the intervals, of amplitude and of phase, with those that do not close.

        Each is a ratio of variances, near 1 for data that have been self-calibrated.
        """
        samples, root = self._samples, np.sqrt(self._weight)
        vis = self._join_streams(samples.vis)
        mean = self._mean(vis)[samples.interval]
        change = ((vis * samples.weight).sum(axis=1) / np.maximum(self._weight, _TINY) - mean) * root
        change, ends, ratios = change * np.exp(-1j * np.angle(mean)), np.eye(self._antennas), []
        for sign, part in ((1, change.real), (-1, change.imag)):
            design = (np.abs(mean) * root)[..., None] * (ends[samples.antenna1] + sign * ends[samples.antenna2])
            basis, size, _ = np.linalg.svd(design, full_matrices=False)
            free = size > 1e-8 * size[:, :1]
            closing = (np.einsum("tba,tb->ta", basis, part) ** 2 * free).sum(axis=1)
            rest, degrees = (part**2).sum(axis=1) - closing, (root > 0).sum(axis=1) - free.sum(axis=1)
            good = (degrees > 0) & (rest > 0)
            each = (closing * degrees)[good] / (rest * free.sum(axis=1))[good]
            ratios.append(float(np.median(each)) if good.any() else np.inf)
        return ratios

    def _mean(self, vis: np.ndarray) -> np.ndarray:
        return self._samples.total((vis * self._samples.weight).sum(axis=1)) / self._total

    def _turns(self, coherence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the phasors that stations' phases explain of (..., baseline), and how many phases each row took."""
        if not self._aligns:
            return np.ones(coherence.shape), np.zeros(coherence.shape[:-1], int)
        first, second = self._samples.antenna1, self._samples.antenna2
        flat = coherence.reshape(-1, len(first))
        found = solve_batch(first, second, flat, self._antennas, rivals=False, loops_only=False)
        count = (found.group >= 0).sum(axis=1) - found.group.max(axis=1) - 1
        turns = np.exp(1j * (found.phases[:, first] - found.phases[:, second]))
        return turns.reshape(coherence.shape), count.reshape(coherence.shape[:-1])

    def _align(self, vis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the aligned samples, and mark the intervals whose integrations had phases of their own."""
        samples, weight, interval = self._samples, self._weight, self._samples.interval
        vis = self._join_streams(vis)
        summed = (vis * samples.weight).sum(axis=1)
        fullest = np.lexsort((weight.sum(axis=1), (weight > 0).sum(axis=1), interval))
        reference = fullest[np.cumsum(np.bincount(interval)) - 1]
        mean = summed[reference] / np.maximum(weight[reference], _TINY)
        for _ in range(ALIGNMENTS):
            turns, count = self._turns(summed * mean[interval].conj())
            mean = samples.total(summed * turns.conj()) / self._total
        # Amplitudes drift within an interval, so the noise is measured at right angles to the mean.
        across = (summed * turns.conj() * np.exp(-1j * np.angle(mean))[interval]).imag ** 2 / np.maximum(weight, _TINY)
        phases = samples.total(count) - count[reference]
        degrees = samples.total((weight > 0).sum(axis=1)) - self._present.sum(axis=1) - phases
        if degrees.sum() >= FEWEST_DEGREES:
            each = samples.total(across.sum(axis=1))[degrees > 0] / degrees[degrees > 0]
            self.noise = max(float(np.median(np.repeat(each, degrees[degrees > 0]))), _TINY)
        else:
            self.noise = self._given_noise()
        plain = samples.total(summed) / self._total
        gained = (self._total * (np.abs(mean) ** 2 - np.abs(plain) ** 2)).sum(axis=1) / self.noise
        moved = gained > 2 * phases  # Akaike's criterion: needless phases would add noise to the amplitudes
        return vis * np.where(moved[interval, None], turns.conj(), 1)[:, None], moved

    def _join_streams(self, vis: np.ndarray) -> np.ndarray:
        """Take out each stream's phases against the others. What they share cancels in their product."""
        samples = self._samples
        if vis.shape[1] == 1:
            return vis
        summed = vis * samples.weight
        others = summed[:, [np.count_nonzero(samples.weight, axis=(0, 2)).argmax()]]
        for _ in range(2):
            turns = self._turns(samples.total(summed * others.conj()))[0][samples.interval].conj()
            others = (summed * turns).sum(axis=1, keepdims=True)
        return vis * turns

    def _signal(self, solutions: np.ndarray) -> float:
        data, power = self.averages, np.zeros((len(solutions), self._antennas))
        for antenna in (data.antenna1, data.antenna2):
            np.add.at(power, (data.interval, antenna), np.abs(data.vis) ** 2 / data.variance - 2)
        return float(np.sqrt(max(np.median((power / solutions[:, None])[power != 0]), 0)))
