"""Corrections that mix the correlations: leakages, full Jones matrices and the turn of the feeds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from imaging.jit import kernel
from selfcal import feeds
from selfcal.gains.intervals import nearest
from selfcal.gains.matching import Match
from selfcal.gains.table import Solutions
from selfcal.visibilities import Chunk

STRONG = 0.3
"""A correlation that leaks into the others by less may be missing: the other hand, or zero, then stands in for it."""


def jones_of(part: Solutions, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Give some rows of a table as matrices, (time, frequency, antenna, 2, 2)."""
    leakage = np.zeros(2) if part.leakage is None else part.leakage[rows]
    return np.broadcast_to(part.gain[rows], (*part.gain[rows].shape[:3], 2))[..., None] * feeds.leaking(leakage)


def with_jones(part: Solutions, jones: np.ndarray, flag: np.ndarray) -> Solutions:
    """Give a table other matrices, each as its diagonal times leakages. A `flag` is of a whole matrix."""
    jones = np.where(flag[..., None, None], np.eye(2), jones)
    gain = np.stack([jones[..., 0, 0], jones[..., 1, 1]], axis=-1)
    gain = np.where(gain == 0, 1e-15 * np.abs(jones).max(axis=-1), gain)  # linear feeds that stand at right angles
    leakage = np.stack([jones[..., 0, 1], jones[..., 1, 0]], axis=-1) / gain
    flags = np.repeat(flag[..., None], 2, axis=-1)
    return replace(part, gain=gain.astype(np.complex64), leakage=leakage.astype(np.complex64), flag=flags)


def unmixed(
    chunk: Chunk, tables: Sequence[Match], angles: feeds.FeedAngles | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Undo some tables' matrices, and then any turn of the feeds. Each sample takes the nearest solution.

    Give the data, the samples that could not be corrected, and the factors on the weights if a table has gains.
    """
    rows, kind = chunk.rows, feeds.kind_of(chunk.correlations)
    stamps, stamp = np.unique(rows.time + 1j * rows.field, return_inverse=True)
    time, field = stamps.real, stamps.imag.astype(int)
    total, scales = np.eye(2, dtype=complex)[None, None, None], False
    for table in tables:
        if (part := table.parts[chunk.window]) is None:
            continue
        own, bins = nearest(part.time, time), nearest(part.frequency, chunk.frequency)
        bins = bins[:1] if (bins == bins[0]).all() else bins
        with np.errstate(all="ignore"):
            undone = np.where(part.flag[own].any(axis=-1)[..., None, None], np.nan, feeds.inverse(jones_of(part, own)))
        undone = np.where((table.antennas < 0)[:, None, None], np.nan, undone[:, bins][:, :, table.antennas])
        undone[~table.covers(chunk.window, time)] = np.eye(2)
        total, scales = feeds.product(undone, total), scales or table.gains.kind == "J"
    if angles is not None:
        total = feeds.product(feeds.turning(-angles(time, field), kind)[:, None], total)
    antennas = int(max(rows.antenna1.max(), rows.antenna2.max())) + 1
    shape = len(time), total.shape[1], max(total.shape[2], antennas), 2, 2
    total, order = np.ascontiguousarray(np.broadcast_to(total, shape)), feeds.matrix_order(chunk.correlations)
    data, failed = np.empty_like(chunk.data), np.empty(chunk.data.shape, bool)
    missing = chunk.flag | ~np.isfinite(chunk.data) | (chunk.data == 0) | ~(chunk.weight > 0)
    _unmix(total, stamp, rows.antenna1, rows.antenna2, order, chunk.data, missing, data, failed)
    if not scales:
        return data, failed, None
    power = np.nan_to_num((np.abs(total) ** 2).sum(axis=-1), nan=1.0)
    both = power[stamp, :, rows.antenna1][..., None] * power[stamp, :, rows.antenna2][..., None, :]
    return data, failed, (1 / both.reshape(*both.shape[:2], 4)[..., np.argsort(order)]).astype(np.float32)


@kernel
def _unmix(
    undo: np.ndarray,
    stamp: np.ndarray,
    antenna1: np.ndarray,
    antenna2: np.ndarray,
    order: np.ndarray,
    data: np.ndarray,
    missing: np.ndarray,
    out: np.ndarray,
    failed: np.ndarray,
) -> None:
    first, upper, lower, last = order[0], order[1], order[2], order[3]
    for row in range(data.shape[0]):
        time, i, j = stamp[row], antenna1[row], antenna2[row]
        for channel in range(data.shape[1]):
            if channel < undo.shape[1]:
                p0, p1, p2, p3 = _entries(undo, time, channel, i)
                q0, q1, q2, q3 = _entries(undo, time, channel, j)
                unknown = not np.isfinite(abs(p0 + p1 + p2 + p3 + q0 + q1 + q2 + q3))
                strong = max(abs(p1) - STRONG * abs(p0), abs(p2) - STRONG * abs(p3)) > 0
                strong |= max(abs(q1) - STRONG * abs(q0), abs(q2) - STRONG * abs(q3)) > 0
            a, b = data[row, channel, first], data[row, channel, upper]
            c, d = data[row, channel, lower], data[row, channel, last]
            no_a, no_b = missing[row, channel, first], missing[row, channel, upper]
            no_c, no_d = missing[row, channel, lower], missing[row, channel, last]
            bad = unknown or (no_a and no_d) or (strong and (no_a or no_b or no_c or no_d))
            a, d = (d if no_a else a), (a if no_d else d)
            b, c = (np.complex64(0) if no_b else b), (np.complex64(0) if no_c else c)
            w, x, y, z = p0 * a + p1 * c, p0 * b + p1 * d, p2 * a + p3 * c, p2 * b + p3 * d
            out[row, channel, first] = w * q0.conjugate() + x * q1.conjugate()
            out[row, channel, upper] = w * q2.conjugate() + x * q3.conjugate()
            out[row, channel, lower] = y * q0.conjugate() + z * q1.conjugate()
            out[row, channel, last] = y * q2.conjugate() + z * q3.conjugate()
            for index in range(4):
                failed[row, channel, index], value = bad, data[row, channel, index]
                if bad or (missing[row, channel, index] and (value == 0 or not np.isfinite(abs(value)))):
                    out[row, channel, index] = value


@kernel
def _entries(undo: np.ndarray, time: int, band: int, antenna: int) -> tuple[complex, complex, complex, complex]:
    own = undo[time, band, antenna]
    return own[0, 0], own[0, 1], own[1, 0], own[1, 1]
