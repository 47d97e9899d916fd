"""Applying gain tables to chunks of visibilities."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from imaging.jit import kernel
from selfcal.feeds import FeedAngles, kind_of
from selfcal.gains.interpolation import INTERPOLATIONS, sample
from selfcal.gains.intervals import nearest
from selfcal.gains.lineage import PHASES, Lineage
from selfcal.gains.matching import Match
from selfcal.gains.mixing import unmixed
from selfcal.gains.options import choose
from selfcal.gains.slopes.sloped import at_channels
from selfcal.gains.table import Gains
from selfcal.visibilities import Chunk, Metadata, receptors

_UNIT_AMPLITUDE = 1e-6


@dataclass(frozen=True, eq=False)
class Corrected:
    """A corrected chunk, the samples that lacked a gain, and the factor by which the weights changed.

    `failed` is shaped as the data, and `scale` is (row, channel or 1, correlation). They are None if no sample failed
    or no weight changed.
    """

    chunk: Chunk
    failed: np.ndarray | None
    scale: np.ndarray | None

    def then(self, later: Corrected) -> Corrected:
        """Give the outcome of this correction and a later one together."""
        failed = (
            later.failed if self.failed is None else self.failed if later.failed is None else self.failed | later.failed
        )
        scale = later.scale if self.scale is None else self.scale if later.scale is None else self.scale * later.scale
        return Corrected(later.chunk, failed, scale)


class Calibration:
    """Gain tables matched to an observation's antennas, fields and windows. Calling it corrects a chunk.

    The corrected value is ``V_ij / (g_i conj(g_j))`` and its weight ``w |g_i|^2 |g_j|^2``. A sample that lacks either
    gain, or whose antennas are in different groups, keeps its value and is flagged, unless `flag_failed` is false.
    In frequency each channel takes the nearest solution, turned by its delay and TEC.
    A table is passed over for the windows and times that it does not cover. Rows that no table covers lack a gain,
    as do those that none of the tables with phases covers.

    As in CASA, gains are undone first, then leakages, and last the turn of the feeds, if `parang` or a table asks for
    that. But a table that follows full Jones matrices, or was solved on top of leakages, is undone after those.
    """

    def __init__(
        self,
        tables: Sequence[Gains | Match],
        metadata: Metadata,
        *,
        interpolation: str = "auto",
        flag_failed: bool = True,
        parang: bool = False,
    ) -> None:
        self.interpolation = choose(interpolation, INTERPOLATIONS, "--interpolation")
        self.flag_failed = flag_failed
        self.matches = [each if isinstance(each, Match) else Match(each, metadata) for each in tables]
        self.parang = parang or any(each.parang for each in self.matches)
        self._angles = FeedAngles.of(metadata, as_casa=True) if self.parang else None
        self._stages = _in_stages(self.matches)
        parts = (part for each in self.matches for part in each.gains.solutions)
        scaling = [part for part in parts if (np.abs(np.abs(part.gain[~part.flag]) - 1) > _UNIT_AMPLITUDE).any()]
        self.has_amplitudes = bool(scaling)
        self.has_spectral_amplitudes = any(len(part.frequency) > 1 for part in scaling)

    def turning(self, metadata: Metadata, turns: bool) -> Calibration:
        """Give the same, with the true turn of the feeds undone too if it `turns`."""
        other = copy.copy(self)
        if turns:
            other.parang, other._angles = True, FeedAngles.of(metadata)
        return other

    @property
    def references(self) -> list[dict[str, Any]]:
        """The tables, as records and other tables describe them."""
        return [each.reference for each in self.matches]

    def covers(self, window: int, time: np.ndarray) -> np.ndarray:
        """Mark the times at which a window can be corrected."""
        covered = [each.covers(window, time) for each in self.matches]
        if all(each.all() for each in covered):
            return np.ones(len(time), dtype=bool)
        phases = [PHASES in each["corrects"] for each in self.references]
        return np.any(np.array(covered)[phases if any(phases) else slice(None)], axis=0)

    def __call__(self, chunk: Chunk) -> Chunk:
        return self.correct(chunk).chunk

    def correct(self, chunk: Chunk) -> Corrected:
        """Correct a chunk into new arrays; the caller's are left alone."""
        turned = max(
            (place for place, stage in enumerate(self._stages) if any(each.parang for each in stage)),
            default=len(self._stages) - 1,
        )
        done = Corrected(chunk, None, None)
        for place, stage in enumerate(self._stages):
            done = done.then(self._divided(done.chunk, [each for each in stage if not each.mixes]))
            mixing, angles = [each for each in stage if each.mixes], self._angles if place == turned else None
            if (mixing or angles) and kind_of(chunk.correlations):
                done = done.then(self._unmixed(done.chunk, mixing, angles))
        return done

    def _unmixed(self, chunk: Chunk, tables: list[Match], angles: FeedAngles | None) -> Corrected:
        data, failed, scale = unmixed(chunk, tables, angles)
        flag, weight = chunk.flag | (failed & self.flag_failed), chunk.weight if scale is None else chunk.weight * scale
        return Corrected(replace(chunk, data=data, flag=flag, weight=weight), failed if failed.any() else None, scale)

    def _divided(self, chunk: Chunk, tables: list[Match]) -> Corrected:
        factor = self._factor(chunk, tables)
        if factor is None:
            return Corrected(chunk, None, None)
        failed, scale = np.empty(factor.shape, bool), np.empty(factor.shape, np.float32)
        lacking = _weight_factors(factor.reshape(-1).view(np.float32), failed.reshape(-1), scale.reshape(-1)) > 0
        channels = chunk.data.shape[1] // factor.shape[1]  # numpy repeats an inner axis faster than it broadcasts one
        data = factor.repeat(channels, axis=1)
        with np.errstate(all="ignore"):
            np.multiply(chunk.data, data, out=data)
        if lacking:
            failed = failed.repeat(channels, axis=1)
            np.copyto(data, chunk.data, where=failed)
        flag = chunk.flag | failed if self.flag_failed and lacking else chunk.flag
        chunk = replace(chunk, data=data, flag=flag)
        if not self.has_amplitudes:
            return Corrected(chunk, failed if lacking else None, None)
        return Corrected(replace(chunk, weight=chunk.weight * scale), failed if lacking else None, scale)

    def _factor(self, chunk: Chunk, tables: list[Match]) -> np.ndarray | None:
        """Give what multiplies each sample, (row, channel or 1, correlation) complex64, with 0 for a failure."""
        rows, total = chunk.rows, None
        heads = np.flatnonzero(np.diff(rows.time, prepend=np.nan) + 1j * np.diff(rows.field, prepend=0))
        stamps, inverse = np.unique(rows.time[heads] + 1j * rows.field[heads], return_inverse=True)
        stamp = np.repeat(inverse, np.diff(heads, append=len(rows)))
        for table in tables:
            if (part := table.parts[chunk.window]) is None:
                continue
            field = table.fields[stamps.imag.astype(int)]
            stepwise = bool(table.gains.settings.get("stepwise"))
            values = sample(part, stamps.real, field, self.interpolation, stepwise=stepwise)
            bins = nearest(part.frequency, chunk.frequency)
            bins = bins[:1] if (bins == bins[0]).all() else bins
            if values.slopes:
                values, bins = at_channels(values, bins, chunk.frequency, part.pivot), np.arange(len(chunk.frequency))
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
            if not (covered := table.covers(chunk.window, stamps.real)).all():
                factor[~covered[stamp]] = 1
            total = factor if total is None else total * factor
        if not (covered := self.covers(chunk.window, stamps.real)).all():
            total = np.ones((len(rows), 1, len(chunk.correlations)), dtype=np.complex64) if total is None else total
            total[~covered[stamp]] = 0
        return total


def _in_stages(tables: list[Match]) -> list[list[Match]]:
    """Cut a list wherever the next table must wait until those before it have mixed the correlations."""
    stages: list[list[Match]] = [[]]
    for table in tables:
        parents = {each["id"] for each in Lineage.of(table.gains).parents}
        if any(
            each.gains.kind == "J"
            or ((each.mixes > table.mixes or each.parang > table.parang) and each.reference["id"] in parents)
            for each in stages[-1]
        ):
            stages.append([])
        stages[-1].append(table)
    return stages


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
    for row in range(np.uint64(out.shape[0])):
        if antenna1[row] < 0 or antenna2[row] < 0:
            out[row] = 0
            continue
        i, j, t = np.uint64(antenna1[row]), np.uint64(antenna2[row]), np.uint64(stamp[row])
        for correlation in range(np.uint64(out.shape[2])):
            p, q = np.uint64(hands[correlation, 0]), np.uint64(hands[correlation, 1])
            for channel in range(np.uint64(out.shape[1])):
                f = np.uint64(bins[channel])
                if group[t, f, i, p] < 0 or group[t, f, i, p] != group[t, f, j, q]:
                    out[row, channel, correlation] = 0
                else:
                    out[row, channel, correlation] = inverse[t, f, i, p] * inverse[t, f, j, q].conjugate()


@kernel
def _weight_factors(parts: np.ndarray, failed: np.ndarray, scale: np.ndarray) -> int:
    """Mark and count the factors that are zero, and give the others' inverse squares. Real and imaginary alternate."""
    count = 0
    for index in range(len(scale)):
        real, imag = parts[2 * index], parts[2 * index + 1]
        lacking = (real == 0) & (imag == 0)
        failed[index], scale[index] = lacking, np.float32(1) / (np.float32(1) if lacking else real * real + imag * imag)
        count += lacking
    return count
