"""The data as the joint fit sees them: Stokes I, phased to a patch of sky, and averaged as far as that patch allows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from imaging.direct import predict_points
from imaging.gridding import directions
from selfcal.gains.intervals import Intervals
from selfcal.gains.timeline import Timeline
from selfcal.joint.terms import Axes, GainTerm
from selfcal.synthesis.stokes import stokes_blocks
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk, Field, SkyModel
from selfcal.workspace.workspace import Workspace

EARTH_RATE = 7.292e-5  # rad/s
SMEARING = (0.0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25)  # turns across a cell, at the edge of the patch
FEWEST_BANDS = 4  # across all the windows: fewer would hide a spectrum or a delay
MOST_BANDS = 32  # unless the smearing needs more
MOST_GROUPS = 16
FEW_BASELINES = 120  # only positivity tells the gains of fewer from the sky
SAMPLES_PER_GAIN = 10  # a gain costs the fit as much as this many samples


@dataclass(frozen=True, eq=False)
class Averaging:
    """The cells to average into. `edges`, in Hz, part the bands."""

    intervals: Intervals
    edges: np.ndarray

    def count(self, timeline: Timeline) -> int:
        """Count the samples, and the gains as so many more."""
        rows = np.minimum(self.intervals.rows, len(timeline.antenna1)).sum()
        return int(rows * (len(self.edges) + 1) + SAMPLES_PER_GAIN * len(self.intervals) * timeline.antennas)


def choose_averaging(workspace: Workspace, fringes: float, wanted: int, most: int) -> Averaging | None:
    """Average down to `wanted` samples, as far as a patch whose edge is some `fringes` out allows.

    None if more than `most` would remain.
    """
    timeline, frequency = workspace.timeline, np.unique(workspace.frequencies)
    span = np.log(frequency[-1] / frequency[0])
    for smearing in SMEARING:
        turn = smearing / fringes
        width = min(max(turn, min(span / MOST_BANDS, SMEARING[-1] / fringes)), span / FEWEST_BANDS)
        seconds = min(turn / EARTH_RATE, 600.0)
        intervals = Intervals(timeline, seconds if seconds > 1.5 * timeline.cadence else "int", even=True)
        averaging = Averaging(intervals, _edges(frequency, width))
        if averaging.count(timeline) <= wanted:
            break
    return averaging if averaging.count(timeline) <= most else None


def _edges(frequency: np.ndarray, width: float) -> np.ndarray:
    """Cut rising frequencies into runs, each within a share `width` of its first."""
    edges, first = [], 0
    while (first := int(np.searchsorted(frequency, frequency[first] * (1 + width), "right"))) < len(frequency):
        edges.append((frequency[first - 1] + frequency[first]) / 2)
    return np.array(edges)


@dataclass(frozen=True, eq=False)
class Averages:
    """Samples by time, baseline and band, with the lower antenna first. Each array is (sample,) unless it says so.

    Attributes
    ----------
    vis, outside : complex64
        The data, and the model of the sky outside the patch. Both are phased to the patch's `centre`.
    row, band, time, antenna1, antenna2 : int
    metres : (row, 3) float
        The mean UVW of each pair of a time and a baseline, for the field's own phase centre.
    centre : (2,) float
        Direction cosines east and north.
    """

    axes: Axes
    vis: np.ndarray
    outside: np.ndarray
    weight: np.ndarray
    row: np.ndarray
    band: np.ndarray
    time: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    metres: np.ndarray
    centre: np.ndarray

    @cached_property
    def wavelengths(self) -> np.ndarray:
        """UVW for the field's own phase centre, (sample, 3)."""
        return self.metres[self.row] * (self.axes.frequency / SPEED_OF_LIGHT)[self.band, None]

    @cached_property
    def uvw(self) -> np.ndarray:
        """The same for offsets from the patch's centre. The slope of n across the patch goes into u and v."""
        slope = self.centre / np.sqrt(1 - self.centre @ self.centre)
        return self.wavelengths - self.wavelengths[:, 2:] * np.append(slope, 0)

    @cached_property
    def centring(self) -> np.ndarray:
        """The factor that phases visibilities to the patch's centre."""
        return _centring(self.metres, self.axes.frequency, self.centre)[self.row, self.band]

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The baselines that have data, as ``antenna1 * antennas + antenna2``, and which of them each sample is on."""
        return np.unique(self.antenna1 * self.axes.antennas + self.antenna2, return_inverse=True)

    @property
    def has_few_baselines(self) -> bool:
        return len(self.pairs[0]) < FEW_BASELINES

    @cached_property
    def noise(self) -> float:
        """The rms of a real component at unit weight, from the quieter differences between neighbouring samples."""
        order = np.lexsort((self.time, self.band, self.antenna2, self.antenna1))
        squares = [
            np.abs(np.diff(vis)) ** 2 / (1 / weight[1:] + 1 / weight[:-1])
            for vis, weight in ((self.vis, self.weight), (self.vis[order], self.weight[order]))
        ]
        return max(float(np.sqrt(min(np.quantile(each, 0.1) for each in squares) / (-2 * np.log(0.9)))), 1e-30)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Arrange values as (row, band), with zeros where there is no sample."""
        table = np.zeros((len(self.metres), len(self.axes.frequency)), values.dtype)
        table[self.row, self.band] = values
        return table

    def cells_of(self, term: GainTerm) -> tuple[np.ndarray, np.ndarray]:
        """Give for each sample its row in a term's values, and the factor with which they enter."""
        spectrum = term.spectrum(self.axes.frequency / self.axes.reference).astype(np.float32)
        return self.axes.group[self.band] if term.is_steady else self.time, spectrum[self.band]

    def products(self, gain: np.ndarray) -> np.ndarray:
        """Give ``g_i conj(g_j)`` for gains of (time, band, antenna)."""
        flat, first = gain.astype(np.complex64).ravel(), (self.time * gain.shape[1] + self.band) * gain.shape[2]
        return flat[first + self.antenna1] * flat[first + self.antenna2].conj()


def average(
    workspace: Workspace,
    averaging: Averaging,
    field: tuple[int, Field],
    centre: np.ndarray,
    calibration: Callable[[Chunk], Chunk] | None,
    outside: SkyModel,
) -> Averages:
    """Make one pass over the data of a field, given by its index and itself."""
    timeline, bands = workspace.timeline, len(averaging.edges) + 1
    baselines = len(timeline.antenna1)
    arguments = timeline, averaging, field, centre, calibration, outside
    parts = [part for part in workspace.map(_sum_chunks, *arguments, label="Averaging") if len(part[0])]
    rows, sums, metres, moments = _added(parts)
    seen = moments[:, 0] > 0
    sums, frequency = sums[:, seen], moments[seen, 1] / moments[seen, 0]
    row, band = np.nonzero(sums[..., 2].real > 0)
    vis, model, weight = sums[row, band].T
    interval, baseline = np.divmod(rows[row], baselines)
    time = averaging.intervals.span.mean(axis=1)
    order = np.argsort(time, kind="stable")
    axes = Axes(time[order], frequency, _groups(workspace, frequency)[:bands], timeline.antennas)
    vis, model = ((each / weight.real).astype(np.complex64) for each in (vis, model))
    labels = row, band, np.argsort(order)[interval], timeline.antenna1[baseline], timeline.antenna2[baseline]
    return Averages(axes, vis, model, weight.real.copy(), *labels, metres[:, :3] / metres[:, 3:], centre)


_Sums = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""Weighted sums: the rows that they are of; (row, band, 3) of the data, the model and 1; (row, 4) of UVW and 1; and
(band, 2) of 1 and the frequency."""


def _sum_chunks(
    chunks: Iterable[Chunk],
    timeline: Timeline,
    averaging: Averaging,
    field: tuple[int, Field],
    centre: np.ndarray,
    calibration: Callable[[Chunk], Chunk] | None,
    outside: SkyModel,
) -> _Sums:
    bands = len(averaging.edges) + 1
    parts: list[_Sums] = [(np.zeros(0, int), np.zeros((0, bands, 3), complex), np.zeros((0, 4)), np.zeros((bands, 2)))]
    for chunk in chunks:
        rows = chunk.rows
        own = (rows.field == field[0]) & (rows.antenna1 != rows.antenna2) & np.isfinite(rows.uvw).all(axis=1)
        rows = (chunk := chunk.take(own)).rows
        for block in stokes_blocks([chunk], field[0], calibration):
            weighted = block.weight * _centring(block.uvw, block.frequency, centre)
            model = outside.predict(block.uvw, block.frequency, field[1])
            member = (np.searchsorted(averaging.edges, block.frequency)[:, None] == np.arange(bands)).astype("f4")
            sums = np.stack([each @ member for each in (block.vis * weighted, model * weighted, block.weight)], axis=2)
            backwards, weight = rows.antenna1 > rows.antenna2, block.weight.sum(axis=1, dtype=float)[:, None]
            sums[backwards] = sums[backwards].conj()
            metres = np.hstack([np.where(backwards[:, None], -block.uvw, block.uvw) * weight, weight])
            channels = block.weight.sum(axis=0, dtype=float)
            moments = member.T @ np.column_stack([channels, channels * block.frequency])
            cell = averaging.intervals.of_stamp[timeline.stamps(rows)] * len(timeline.antenna1) + timeline.baselines(
                rows
            )
            used = weight[:, 0] > 0
            parts.append(_added([(cell[used], sums[used], metres[used], moments)]))
    return _added(parts)


def _added(parts: list[_Sums]) -> _Sums:
    cells, sums, metres = (np.concatenate([part[k] for part in parts]) for k in range(3))
    rows, place = np.unique(cells, return_inverse=True)
    adding = sparse.csr_array((np.ones(len(place)), (place, np.arange(len(place)))), (len(rows), len(place)))
    total = (adding @ sums.reshape(len(sums), 3 * sums.shape[1])).reshape(len(rows), *sums.shape[1:])
    return rows, total, adding @ metres, np.sum([part[3] for part in parts], axis=0)


def _centring(uvw: np.ndarray, frequency: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return predict_points(uvw, frequency, directions(*centre[:, None]), np.ones(1)).conj()


def _groups(workspace: Workspace, frequency: np.ndarray) -> np.ndarray:
    """Number the runs of bands that lie nearest to one window. Many windows are taken several at a time."""
    windows = [workspace.metadata.windows[index].frequency for index in workspace.timeline.windows]
    window = np.argmin([np.abs(frequency[:, None] - each).min(axis=1) for each in windows], axis=0)
    run = np.cumsum(np.diff(window, prepend=window[0]) != 0)
    return run * MOST_GROUPS // (run[-1] + 1) if run[-1] >= MOST_GROUPS else run
