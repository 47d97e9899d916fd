"""The data as the fit of leakages sees them: matrices in the sky's frame, averaged for minutes and over bands."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from selfcal import feeds
from selfcal.gains.intervals import Intervals
from selfcal.gains.timeline import Timeline
from selfcal.sky.predictor import PolarisedSky, Predictor
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk, SkyModel
from selfcal.workspace.workspace import Workspace

SECONDS = (240.0, 480.0)  # the second only if there are too many samples: the feeds turn by degrees in that time
BAND = 0.05  # of the frequency
MOST_GROUPS = 8

Correct = Callable[[Chunk], Chunk]


@dataclass(frozen=True, eq=False)
class Cells:
    """What the data are averaged into.

    Attributes
    ----------
    slot : (stamp,) int
        The interval of each time stamp, or -1 where there are so many data that the fit does without it.
    time, field : (slot,)
    band : dict
        For each window, the band of each channel.
    group : dict
        For each window, the run of windows that shares its sky and leakages.
    """

    timeline: Timeline
    slot: np.ndarray
    time: np.ndarray
    field: np.ndarray
    band: dict[int, np.ndarray]
    group: dict[int, int]

    @property
    def bands(self) -> int:
        return max(int(each.max()) for each in self.band.values()) + 1

    @classmethod
    def of(cls, workspace: Workspace, most: int) -> Cells:
        """Lay out about so many samples at most."""
        timeline, windows = workspace.timeline, workspace.metadata.windows
        order = sorted(timeline.windows, key=lambda index: windows[index].frequency.mean())
        count = min(len(order), MOST_GROUPS)
        group, band, bands = {index: place * count // len(order) for place, index in enumerate(order)}, {}, 0
        for own in range(count):
            members = [index for index in order if group[index] == own]
            logarithm = np.log(np.concatenate([windows[index].frequency for index in members]))
            steps = max(int(np.ceil(np.ptp(logarithm) / BAND)), 1)
            for index in members:
                share = (np.log(windows[index].frequency) - logarithm.min()) / max(np.ptp(logarithm), 1e-12)
                band[index] = bands + np.minimum(share * steps, steps - 1).astype(int)
            bands += steps
        for seconds in SECONDS:
            intervals = Intervals(timeline, seconds, even=True)
            samples = bands * np.minimum(intervals.rows, len(timeline.antenna1)).sum()
            if samples <= most:
                break
        wanted = max(int(len(intervals) * min(most / samples, 1)), min(len(intervals), 4))
        used = np.unique(np.linspace(0, len(intervals) - 1, wanted).round().astype(int))
        (slot := np.full(len(intervals), -1))[used] = np.arange(len(used))
        return cls(
            timeline, slot[intervals.of_stamp], intervals.span[used].mean(axis=1), intervals.field[used], band, group
        )


@dataclass(frozen=True, eq=False)
class Averages:
    """Samples that have all four correlations, with the lower antenna first. Each array is (sample, ...).

    Attributes
    ----------
    vis : (sample, way, 2, 2) complex
        For each way of correcting the data.
    model : (sample, 4) complex
        I, Q, U and V.
    uvw, span : (sample, 3) float
        The mean in wavelengths, and the change from the start of the interval to its end.
    width : float
        Of the band, over its frequency.
    """

    vis: np.ndarray
    model: np.ndarray
    weight: np.ndarray
    uvw: np.ndarray
    span: np.ndarray
    frequency: np.ndarray
    width: np.ndarray
    slot: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    group: np.ndarray

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, which: np.ndarray) -> Averages:
        return Averages(*(getattr(self, item.name)[which] for item in fields(self)))


def average(workspace: Workspace, cells: Cells, ways: Sequence[Correct], sky: SkyModel | None) -> Averages:
    """Make one pass over all the correlations. A `sky` of None is the model column."""
    timeline, predictor = cells.timeline, Predictor(sky, workspace.metadata.fields)
    total: sparse.csr_array | None = None
    for part in workspace.with_cross_hands().map(_summed, cells, ways, predictor, label="Averaging"):
        total = part if total is None else total + part
    assert total is not None
    present = np.flatnonzero(np.diff(total.indptr))
    sums = total[present].toarray()
    present, sums = present[sums[:, 0].real > 0], sums[sums[:, 0].real > 0]
    weight, means = sums[:, 0].real, sums[:, 1:] / sums[:, :1].real
    frequency, squares, elapsed, spread = means[:, :4].real.T
    metres, drift, model, vis = np.split(means[:, 4:], [3, 6, 10], axis=1)
    scatter = np.sqrt(np.maximum(spread - elapsed**2, 1e-6))[:, None]
    span = 12**0.5 * (drift.real - elapsed[:, None] * metres.real) / scatter * (scatter > 0.01)
    width = np.sqrt(12 * np.maximum(squares / frequency**2 - 1, 0))
    row, band = np.divmod(present, cells.bands)
    slot, baseline = np.divmod(row, len(timeline.antenna1))
    group = np.zeros(cells.bands, int)
    for window, bands in cells.band.items():
        group[bands] = cells.group[window]
    wavenumber, ends = frequency[:, None] / SPEED_OF_LIGHT, (timeline.antenna1[baseline], timeline.antenna2[baseline])
    places = metres.real * wavenumber, span * wavenumber, frequency, width
    return Averages(vis.reshape(-1, len(ways), 2, 2), model, weight, *places, slot, *ends, group[band])


def complete(chunk: Chunk) -> np.ndarray:
    """Give the weight of each Stokes parameter, (row, channel), which is 0 unless all four correlations are usable."""
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.where(chunk.usable(), 1 / chunk.weight, np.float32(np.inf))
        return 8 / (variance[..., 0] + variance[..., 1] + variance[..., 2] + variance[..., 3])


def as_matrices(values: np.ndarray, correlations: tuple[str, ...]) -> np.ndarray:
    return values[..., feeds.matrix_order(correlations)].reshape(*values.shape[:-1], 2, 2)


def _summed(chunks: Iterable[Chunk], cells: Cells, ways: Sequence[Correct], predictor: Predictor) -> sparse.csr_array:
    """Give weighted sums for each slot, baseline and band: of 1, moments of place and time, the model and data."""
    timeline, columns = cells.timeline, 15 + 4 * len(ways)
    size = len(cells.time) * len(timeline.antenna1) * cells.bands
    keys, parts = [np.zeros(0, int)], [np.zeros((0, columns), complex)]
    for chunk in chunks:
        rows, kind = chunk.rows, feeds.kind_of(chunk.correlations)
        chosen = (rows.antenna1 != rows.antenna2) & np.isfinite(rows.uvw).all(axis=1)
        if not (kind and (chosen := chosen & (cells.slot[timeline.stamps(rows)] >= 0)).any()):
            continue
        rows = (chunk := chunk.take(chosen)).rows
        corrected = [way(chunk) for way in ways]
        weight, slot = np.min([complete(each) for each in corrected], axis=0), cells.slot[timeline.stamps(rows)]
        bands, member = np.unique(cells.band[chunk.window], return_inverse=True)
        adding = (weight[:, None] * (member == np.arange(len(bands))[:, None])).astype(np.float32)
        seen = (weight > 0)[..., None]
        model = adding @ np.where(seen, _in_stokes(predictor, replace(chunk, data=corrected[0].data), kind), 0)
        data = np.stack(
            [as_matrices(adding @ np.where(seen, each.data, 0), chunk.correlations) for each in corrected], 2
        )
        back = rows.antenna1 > rows.antenna2
        model[back], data[back] = model[back].conj(), feeds.adjoint(data[back])
        elapsed, uvw = (rows.time - cells.time[slot])[:, None], np.where(back[:, None], -rows.uvw, rows.uvw)
        of_bands = adding @ chunk.frequency[:, None] ** np.arange(3)
        of_rows = of_bands[..., :1] * np.hstack([elapsed, elapsed**2, uvw, uvw * elapsed])[:, None]
        key = ((slot * len(timeline.antenna1) + timeline.baselines(rows))[:, None] * cells.bands + bands).ravel()
        values = np.concatenate([of_bands, of_rows, model, data.reshape(*model.shape[:2], -1)], axis=2)
        own, place = np.unique(key, return_inverse=True)
        keys.append(own)
        parts.append(sparse.csr_array((np.ones(len(key)), (place, np.arange(len(key))))) @ values.reshape(len(key), -1))
    key, values = np.concatenate(keys), np.concatenate(parts)
    places = np.repeat(key, columns), np.tile(np.arange(columns), len(key))
    return sparse.csr_array((values.ravel(), places), (size, columns))


def _in_stokes(predictor: Predictor, chunk: Chunk, kind: str) -> np.ndarray:
    """Give the model as I, Q, U and V in the sky's frame, (row, channel, 4)."""
    if isinstance(predictor.model, PolarisedSky):
        predictor = replace(predictor, model=replace(predictor.model, angles=None))
    if (values := predictor.predict(chunk)).shape[2] == 1:
        return values * np.eye(1, 4, dtype=np.float32)
    values = as_matrices(values, chunk.correlations)
    return np.concatenate([(values[..., 0, :1] + values[..., 1, 1:]) / 2, feeds.stokes(values, kind)], axis=-1)
