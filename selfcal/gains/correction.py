"""Applying gain tables to chunks of visibilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from selfcal.errors import DataError
from selfcal.gains.identity import positions, same_field
from selfcal.gains.interpolation import INTERPOLATIONS, sample
from selfcal.gains.intervals import nearest
from selfcal.gains.options import choose
from selfcal.gains.table import ANY_WINDOW, Gains, Solutions
from selfcal.visibilities import Chunk, Metadata, Window, receptors
from selfcal_jit import kernel

_UNIT_AMPLITUDE = 1e-6


@dataclass(frozen=True, eq=False)
class Corrected:
    """A corrected chunk, the samples that lacked a gain, and the factor by which the weights changed.

    `failed` and `scale` are (row, channel or 1, correlation), or None if no sample failed or no weight changed.
    """

    chunk: Chunk
    failed: np.ndarray | None
    scale: np.ndarray | None


class Calibration:
    """Gain tables matched to an observation's antennas, fields and windows. Calling it corrects a chunk.

    The corrected value is ``V_ij / (g_i conj(g_j))`` and its weight ``w |g_i|^2 |g_j|^2``. A sample that lacks either
    gain, or whose antennas are in different groups, keeps its value and is flagged, unless `flag_failed` is false.
    In frequency each channel takes the nearest solution. A window that a table does not cover passes unchanged.
    """

    def __init__(
        self, tables: Sequence[Gains], metadata: Metadata, *, interpolation: str = "auto", flag_failed: bool = True
    ) -> None:
        self.interpolation = choose(interpolation, INTERPOLATIONS, "--interpolation")
        self.flag_failed = flag_failed
        self._tables = [_Matched(gains, metadata) for gains in tables]
        self.has_amplitudes = any(table.has_amplitudes for table in self._tables)

    def uncovered(self, windows: Sequence[int]) -> list[int]:
        """List those of the windows for which some table has no solutions."""
        return [window for window in windows if any(table.parts[window] is None for table in self._tables)]

    def __call__(self, chunk: Chunk) -> Chunk:
        return self.correct(chunk).chunk

    def correct(self, chunk: Chunk) -> Corrected:
        """Correct a chunk into new arrays; the caller's are left alone."""
        factor = self._factor(chunk)
        if factor is None:
            return Corrected(chunk, None, None)
        data = np.empty_like(chunk.data)
        _multiply(chunk.data, factor, data)
        failed = factor == 0
        flag, weight, scale = chunk.flag, chunk.weight, None
        if self.has_amplitudes:
            scale = 1 / np.where(failed, np.float32(1), factor.real**2 + factor.imag**2)
            weight = weight * scale
        if self.flag_failed and failed.any():
            flag = flag | failed
        return Corrected(replace(chunk, data=data, flag=flag, weight=weight), failed if failed.any() else None, scale)

    def _factor(self, chunk: Chunk) -> np.ndarray | None:
        """Give what multiplies each sample, (row, channel or 1, correlation) complex64, with 0 for a failure."""
        rows, total = chunk.rows, None
        heads = np.flatnonzero(np.diff(rows.time, prepend=np.nan) + 1j * np.diff(rows.field, prepend=0))
        stamps, inverse = np.unique(rows.time[heads] + 1j * rows.field[heads], return_inverse=True)
        stamp = np.repeat(inverse, np.diff(heads, append=len(rows)))
        for table in self._tables:
            if (part := table.parts[chunk.window]) is None:
                continue
            field = table.fields[stamps.imag.astype(int)]
            values = sample(part, stamps.real, field, self.interpolation, stepwise=table.stepwise)
            bins = nearest(part.frequency, chunk.frequency)
            bins = bins[:1] if (bins == bins[0]).all() else bins
            hands = np.minimum(receptors(chunk.correlations), part.gain.shape[3] - 1)
            factor = np.empty((len(rows), len(bins), len(hands)), dtype=np.complex64)
            ends = table.antennas[rows.antenna1], table.antennas[rows.antenna2]
            _factors(
                np.ascontiguousarray(1 / values.gain),
                np.ascontiguousarray(values.group),
                stamp,
                bins,
                *ends,
                hands,
                factor,
            )
            total = factor if total is None else total * factor
        return total


class _Matched:
    """One table, with the data's antennas and fields mapped to its own, and its solutions for each window."""

    def __init__(self, gains: Gains, metadata: Metadata) -> None:
        self.antennas = _match_antennas(gains, metadata)
        self.fields = positions(metadata.fields, gains.metadata.fields, same_field)
        self.parts = [_match_window(gains, index, window) for index, window in enumerate(metadata.windows)]
        self.stepwise = bool(gains.settings.get("stepwise"))
        self.has_amplitudes = any(
            (np.abs(np.abs(part.gain[~part.flag]) - 1) > _UNIT_AMPLITUDE).any() for part in gains.solutions
        )
        if not any(part is not None for part in self.parts):
            raise DataError("The gain table has no solutions at the frequencies of the data. Give their own table.")


def _match_antennas(gains: Gains, metadata: Metadata) -> np.ndarray:
    """Match by name, which for a table of the same data is also by index. Blank names match by index alone."""
    known = gains.metadata.antenna_names
    found = positions(metadata.antenna_names, known, lambda one, other: one == other)
    if (found < 0).all() and len(known) == len(found) and not gains.by_name:
        near = np.linalg.norm(gains.metadata.antenna_positions - metadata.antenna_positions, axis=1) < 100
        found = np.where(near, np.arange(len(found), dtype=np.int32), -1)  # the same array, renamed by a conversion
    if not any(
        index >= 0 and (name or not any(known)) for name, index in zip(metadata.antenna_names, found, strict=True)
    ):
        raise DataError(
            f"The gain table's antennas ({', '.join(filter(None, known[:4]))}, ...) are not those of the data "
            f"({', '.join(filter(None, metadata.antenna_names[:4]))}, ...). Give the table solved for these data."
        )
    return found.astype(np.int32)


def _match_window(gains: Gains, index: int, window: Window) -> Solutions | None:
    """Find the solutions whose frequencies overlap the window's: of the same index if possible, else the closest."""
    if not len(window.frequency):
        return None
    low, high = (window.frequency - window.width / 2).min(), (window.frequency + window.width / 2).max()

    def overlaps(part: Solutions) -> bool:
        return bool(((part.frequency >= low) & (part.frequency <= high)).any())

    def covers(part: Solutions) -> bool:
        return bool((np.abs(part.frequency - (low + high) / 2) < part.width / 2).any())

    parts = [part for part in gains.solutions if len(part.time)]
    same = [part for part in parts if part.window == index and (overlaps(part) or covers(part))]
    if same or any(part.window == ANY_WINDOW for part in parts):
        return (same or parts)[0]
    known = gains.metadata.windows
    if index < len(known) and ((known[index].frequency >= low) & (known[index].frequency <= high)).any():
        return None  # the table knows this window and has nothing for it
    close = [part for part in parts if overlaps(part) or covers(part)]
    return min(close, key=lambda part: abs(part.frequency.mean() - (low + high) / 2), default=None)


@kernel
def _factors(
    inverse: np.ndarray,
    group: np.ndarray,
    stamp: np.ndarray,
    bins: np.ndarray,
    antenna1: np.ndarray,
    antenna2: np.ndarray,
    hands: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(out.shape[0]):
        i, j, t = antenna1[row], antenna2[row], stamp[row]
        for channel in range(out.shape[1]):
            f = bins[channel]
            for correlation in range(out.shape[2]):
                p, q = hands[correlation, 0], hands[correlation, 1]
                if i < 0 or j < 0 or group[t, f, i, p] < 0 or group[t, f, i, p] != group[t, f, j, q]:
                    out[row, channel, correlation] = 0
                else:
                    out[row, channel, correlation] = inverse[t, f, i, p] * inverse[t, f, j, q].conjugate()


@kernel
def _multiply(data: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
    step = np.uint64(factor.shape[1] > 1)
    for row in range(np.uint64(data.shape[0])):
        for correlation in range(np.uint64(data.shape[2])):
            for channel in range(np.uint64(data.shape[1])):
                value, by = data[row, channel, correlation], factor[row, channel * step, correlation]
                out[row, channel, correlation] = value if by.real == 0 and by.imag == 0 else value * by
