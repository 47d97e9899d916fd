"""Writing gains as an H5parm, with all windows on the one grid of times and frequencies that the format has."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._files import to_json
from selfcal.errors import DataError
from selfcal.gains.intervals import nearest
from selfcal.gains.mixing import jones_of
from selfcal.gains.table import Gains, Solutions
from selfcal.io import gain_extras, h5parm_slopes
from selfcal.io.h5parm import AXES, EXTRAS, PER_TIME

_DIRECTION = "Dir00"
_SAME_TIME = 1e-3  # seconds


class SharedFrequencyError(DataError):
    """Gains that only a CASA table can hold."""


def write_h5parm(gains: Gains, path: Path) -> None:
    """Create an H5parm at `path`, with the tables phase000 and amplitude000, and any clock000 and tec000."""
    import h5py

    parts = gains.solutions
    frequency = np.unique(np.concatenate([part.frequency for part in parts]))
    if len(frequency) < sum(len(part.frequency) for part in parts):
        raise SharedFrequencyError(
            "Two windows have solutions at one frequency, which an H5parm cannot hold. Write a CASA table."
        )
    time, slots = _common_times(parts)
    channels = [np.searchsorted(frequency, part.frequency) for part in parts]
    labels = _labels(gains.metadata.antenna_names)
    hands = max(part.gain.shape[3] for part in parts)
    names = ["XX", "XY", "YX", "YY"] if gains.kind in "DJ" else ["XX", "YY"][:hands]
    gain = np.full((len(time), len(frequency), len(labels), 1, len(names)), np.nan, dtype=complex)
    for part, slot, channel in zip(parts, slots, channels, strict=True):
        flag = gain_extras.screen(part.gain, part.flag)[1]
        values = np.where(flag, np.nan, h5parm_slopes.about(part, 0.0))
        if len(names) == 4:
            values = np.where(flag.any(axis=-1, keepdims=True), np.nan, jones_of(part).reshape(*flag.shape[:3], 4))
        gain[np.ix_(slot, channel)] = values[:, :, :, None]
    slopes = h5parm_slopes.slope_tables(parts, list(zip(slots, channels, strict=True)), gain.shape)
    axes = dict(zip(AXES, (time, frequency, _bytes(labels), _bytes([_DIRECTION]), _bytes(names)), strict=True))
    if hands == 1:
        gain, slopes = gain[..., 0], {title: values[..., 0] for title, values in slopes.items()}
        del axes["pol"]

    # HDF5 does not recover from a full disk, so it writes to memory and Python writes the file.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        field = gains.metadata.fields and gains.metadata.fields[max(0, int(parts[0].field[0]))]
        _write_positions(solset, gains, labels, [(_DIRECTION, (field.ra, field.dec) if field else (0.0, 0.0))])
        _write_table(solset, "amplitude", np.abs(gain), axes)
        _write_table(solset, "phase", np.angle(gain), axes)
        for title, values in slopes.items():
            own = axes if values.shape[1] > 1 else {name: each for name, each in axes.items() if name != "freq"}
            _write_table(solset, title, values if "freq" in own else values[:, 0], own)
        # Other programs take every group for a solution table or set, so the extras are plain datasets.
        solset[EXTRAS] = np.bytes_(to_json(_description(gains, labels, hands)))
        solset[f"{EXTRAS}_time"], solset[f"{EXTRAS}_freq"] = time, frequency
        for name, array in gain_extras.pack_sums(gains).items():
            solset[f"{EXTRAS}_sums_{name}"] = array
        for part, slot, channel in zip(parts, slots, channels, strict=True):
            arrays = {name: getattr(part, name) for name in (*PER_TIME, "frequency", "width", "snr", "error")}
            arrays |= h5parm_slopes.pack(part)
            for name, array in {"slot": slot, "channel": channel, **arrays, **gain_extras.pack(part)}.items():
                solset[f"{EXTRAS}_window{part.window}_{name}"] = array
    path.write_bytes(image.getbuffer())


def write_directions(directions: Sequence[tuple[str, tuple[float, float], Gains]], path: Path) -> None:
    """Create an H5parm of gains towards several directions, each a name and a right ascension and declination.

    All must have the same times. Each takes the finest resolution in frequency of any.
    """
    import h5py

    tables = [gains.solutions for *_, gains in directions]
    first, hands = directions[0][2], max(part.gain.shape[3] for parts in tables for part in parts)
    frequency = max((np.unique(np.concatenate([part.frequency for part in parts])) for parts in tables), key=len)
    labels, time = _labels(first.metadata.antenna_names), first.solutions[0].time
    gain = np.empty((len(time), len(frequency), len(labels), len(tables), hands), dtype=complex)
    for index, parts in enumerate(tables):
        values = np.concatenate([np.where(part.flag, np.nan, part.gain) for part in parts], axis=1)
        gain[:, :, :, index] = values[:, nearest(np.concatenate([part.frequency for part in parts]), frequency)]
    names = _bytes([name for name, *_ in directions])
    axes = dict(zip(AXES, (time, frequency, _bytes(labels), names, _bytes(["XX", "YY"])), strict=True))
    if hands == 1:
        gain = gain[..., 0]
        del axes["pol"]
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        _write_positions(solset, first, labels, [each[:2] for each in directions])
        _write_table(solset, "amplitude", np.abs(gain), axes)
        _write_table(solset, "phase", np.angle(gain), axes)
    path.write_bytes(image.getbuffer())


def _common_times(parts: tuple[Solutions, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give one time axis, and each window's places on it.

    The centroids of one interval differ between windows with different flags. Listed apart, each would leave a hole
    in all the other windows, and programs that take the nearest solution would flag good data.
    """
    entries = [
        (time, owner, index, *span)
        for owner, part in enumerate(parts)
        for index, (time, span) in enumerate(zip(part.time.tolist(), _spans(part).tolist(), strict=True))
    ]
    slots = [np.zeros(len(part.time), dtype=np.int64) for part in parts]
    members: list[dict[int, float]] = []
    end = -math.inf
    for time, owner, index, first, last in sorted(entries):
        if not members or owner in members[-1] or first > end + _SAME_TIME:
            members.append({})
            end = last
        members[-1][owner] = time
        end = max(end, last)
        slots[owner][index] = len(members) - 1
    return np.array([(min(times.values()) + max(times.values())) / 2 for times in members]), slots


def _spans(part: Solutions) -> np.ndarray:
    """Give the stretch of time that each solution stands for: a quarter of a step either way, if it is not known."""
    if part.span is not None:
        return part.span
    reach = np.median(np.diff(part.time)) / 4 if len(part.time) > 1 else math.inf
    return part.time[:, None] + np.array([-reach, reach])


def _labels(names: tuple[str, ...]) -> list[str]:
    """Make blank and repeated names distinct, since an H5parm knows antennas by name only."""
    return [name if name and names.count(name) == 1 else f"{name}#{index}" for index, name in enumerate(names)]


def _bytes(names: list[str]) -> np.ndarray:
    """Give strings of fixed length, with a spare byte: DP3 sizes its buffers by it and reads up to a zero."""
    encoded = [name.encode() for name in names]
    return np.array(encoded, dtype=f"S{1 + max(map(len, encoded))}")


def _write_positions(
    solset: Any, gains: Gains, labels: list[str], sources: list[tuple[str, tuple[float, float]]]
) -> None:
    metadata, names = gains.metadata, _bytes(labels)
    antennas = np.zeros(len(names), dtype=[("name", f"S{max(16, names.itemsize)}"), ("position", "f4", (3,))])
    antennas["name"], antennas["position"] = names, metadata.antenna_positions
    solset["antenna"] = antennas
    solset["source"] = np.array(sources, dtype=[("name", "S128"), ("dir", "f4", (2,))])


def _write_table(solset: Any, title: str, values: np.ndarray, axes: dict[str, np.ndarray]) -> None:
    table = solset.create_group(f"{title}000")
    table.attrs["TITLE"] = np.bytes_(title)
    table.update(axes)
    for name, array in {"val": values, "weight": np.isfinite(values).astype(np.float32)}.items():
        table[name] = array
        table[name].attrs["AXES"] = np.bytes_(",".join(axes))


def _description(gains: Gains, labels: list[str], hands: int) -> dict[str, Any]:
    metadata = gains.metadata
    return {
        "format_version": gain_extras.FORMAT_VERSION,
        "settings": gains.settings,
        "telescope": metadata.telescope,
        "antenna_names": metadata.antenna_names,
        "antenna_labels": labels,
        "antenna_positions": metadata.antenna_positions,
        "dish_diameters": metadata.dish_diameters,
        "fields": [{k: v for k, v in asdict(f).items() if v is not False and v is not None} for f in metadata.fields],
        "windows": [asdict(window) for window in gain_extras.solved_windows(gains)],
        "solved_windows": [part.window for part in gains.solutions],
        "hands": hands,
        **({"correlations": packed} if (packed := gain_extras.pack_hands(gains)) else {}),
    }
