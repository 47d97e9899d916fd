"""What screening has found, in the form in which a workspace applies it to every chunk as it is read."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from selfcal.visibilities import Chunk, Rows


@dataclass(frozen=True, eq=False)
class RowFlags:
    """The ascending `numbers` of some rows of one setup, and for each its flagged channels as packed `bits`."""

    numbers: np.ndarray
    bits: np.ndarray

    def __or__(self, other: RowFlags) -> RowFlags:
        return self.joined([self, other])

    @staticmethod
    def joined(parts: list[RowFlags]) -> RowFlags:
        numbers, bits = np.concatenate([part.numbers for part in parts]), np.concatenate([part.bits for part in parts])
        order = np.argsort(numbers, kind="stable")
        starts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
        return RowFlags(numbers[order[starts]], np.bitwise_or.reduceat(bits[order], starts))

    def of(self, rows: Rows, channels: int) -> np.ndarray | None:
        """Give the (row, channel) flags, or None if these rows have none."""
        place = np.minimum(np.searchsorted(self.numbers, rows.number), len(self.numbers) - 1)
        if not (known := self.numbers[place] == rows.number).any():
            return None
        flags = np.zeros((len(rows), channels), bool)
        flags[known] = np.unpackbits(self.bits[place[known]], axis=1, count=channels)
        return flags


@dataclass(frozen=True, eq=False)
class Screen:
    """Channels are those of the files, before any averaging. Files go by their place among the workspace's sources.

    Attributes
    ----------
    flags : dict of RowFlags
        By file and setup. They hold for all correlations, and are written with the corrected data.
    lines : dict of (channel,) bool
        By window: the channels that are left out of the continuum. They are corrected, and never flagged for it.
    channel_weights : dict of (channel or 1,) float32
        By file and window: factors on the weights. Like the next, they are written with the corrected data.
    times, antenna_weights : (time,) and (time, antenna), optional
        From each of these times on, a baseline's weights are multiplied by the factors of its two antennas.
    shares : dict
        The share of the usable samples that was flagged, for each cause.
    notes : dict
        What was found, in words, for each cause.
    improvement : float
        The factor by which these weights lower the noise of an image.
    line_flux : float
        The lines' amplitude on a typical baseline, averaged over all the channels, in Jy.
    brightest_line : (window, channel), optional
    """

    flags: dict[tuple[int, int], RowFlags] = field(default_factory=dict)
    lines: dict[int, np.ndarray] = field(default_factory=dict)
    channel_weights: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    times: np.ndarray | None = None
    antenna_weights: np.ndarray | None = None
    shares: dict[str, float] = field(default_factory=dict)
    notes: dict[str, list[str]] = field(default_factory=dict)
    improvement: float = 1.0
    line_flux: float = 0.0
    brightest_line: Sequence[int] = ()

    def __call__(self, chunk: Chunk) -> Chunk:
        flag, weight, rows = chunk.flag, chunk.weight, chunk.rows
        if (added := self.flagged(chunk.source, rows, len(chunk.frequency))) is not None:
            flag = flag | added[:, :, None]
        if chunk.window in self.lines:
            flag = flag | self.lines[chunk.window][:, None]
        for factors in self.weight_factors(chunk.source, chunk.window, rows):
            weight = weight * factors
        return replace(chunk, flag=flag, weight=weight)

    @property
    def reweights(self) -> bool:
        return bool(self.channel_weights) or self.times is not None

    def weight_factors(self, source: int, window: int, rows: Rows) -> Iterator[np.ndarray]:
        """Yield what multiplies the weights of some rows of a file, each as (row or 1, channel or 1, 1)."""
        if (factors := self.channel_weights.get((source, window))) is not None:
            yield factors[None, :, None]
        if self.times is not None and self.antenna_weights is not None:
            time = np.maximum(np.searchsorted(self.times, rows.time, side="right") - 1, 0)
            factors = self.antenna_weights[time, rows.antenna1] * self.antenna_weights[time, rows.antenna2]
            yield factors[:, None, None]

    def sparing_lines(self, window: int, failed: np.ndarray) -> np.ndarray:
        """Of the samples without a gain, pass over those that lack it only because their line was not solved on."""
        if (lines := self.lines.get(window)) is None:
            return failed
        return failed & (~lines[:, None] | failed[:, ~lines].any(axis=1, keepdims=True))

    def flagged(self, source: int, rows: Rows, channels: int) -> np.ndarray | None:
        """Give the (row, channel) flags of some rows of a file, or None if they have none."""
        flags = self.flags.get((source, rows.setup))
        return None if flags is None else flags.of(rows, channels)

    def within(self, source: int, start: int, stop: int) -> Screen:
        """Keep only the flags of a range of one file's rows, so that little travels to a cluster."""
        flags = {}
        for key, each in self.flags.items():
            first, last = np.searchsorted(each.numbers, [start, stop])
            if key[0] == source and last > first:
                flags[key] = RowFlags(each.numbers[first:last], each.bits[first:last])
        return replace(self, flags=flags)

    def with_flags(self, flags: Mapping[tuple[int, int], RowFlags]) -> Screen:
        merged = {key: self.flags[key] | each if key in self.flags else each for key, each in flags.items()}
        return replace(self, flags=self.flags | merged)

    def arrays(self) -> dict[str, np.ndarray]:
        """Give everything as named arrays, whose names begin with "screen", for `numpy.savez`."""
        words = self.shares, self.notes, self.improvement, self.line_flux, self.brightest_line
        arrays = {"words": np.array(json.dumps(words))}
        for (source, setup), flags in self.flags.items():
            arrays |= {f"numbers_{source}_{setup}": flags.numbers, f"bits_{source}_{setup}": flags.bits}
        arrays |= {f"lines_{window}": mask for window, mask in self.lines.items()}
        arrays |= {f"weights_{source}_{window}": each for (source, window), each in self.channel_weights.items()}
        if self.times is not None and self.antenna_weights is not None:
            arrays |= {"times": self.times, "antennas": self.antenna_weights}
        return {f"screen_{name}": values for name, values in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Screen:
        def labelled(kind: str) -> dict[tuple[int, ...], np.ndarray]:
            names = [name for name in arrays if name.startswith(f"screen_{kind}_")]
            return {tuple(map(int, name.split("_")[2:])): arrays[name] for name in names}

        bits = labelled("bits")
        return cls(
            {(key[0], key[1]): RowFlags(numbers, bits[key]) for key, numbers in labelled("numbers").items()},
            {key[0]: mask for key, mask in labelled("lines").items()},
            {(key[0], key[1]): factors for key, factors in labelled("weights").items()},
            arrays.get("screen_times"),
            arrays.get("screen_antennas"),
            *json.loads(str(arrays["screen_words"])),
        )
