"""Visibilities in memory, which are read as a file is."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._notebook import html_table
from selfcal._paths import Paths, as_paths
from selfcal.errors import UsageError
from selfcal.io import array_checks as checked
from selfcal.io.uvfits_scans import revisits, scan_starts
from selfcal.visibilities import Chunk, Columns, Metadata, Rows, Setup, Window


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Visibilities:
    """Data in memory, in the units and the order of a Measurement Set. selfcal never changes the arrays.

    A point source gives ``V = S exp(+2 pi i (nu / c) (u l + v m + w (n - 1)))``. `dataclasses.replace` makes a copy
    with other values.

    Attributes
    ----------
    uvw : (row, 3)
        Metres.
    time : (row,)
        MJD seconds.
    antenna1, antenna2 : (row,) int
        From 0.
    frequency : (channel,) or (window, channel)
        Hz. With several windows there is a line for each distinct number in `window`, in rising order.
    data : (row, channel, correlation) complex
        Jy. Masked values count as flagged.
    weight, flag
        Anything that broadcasts against `data`, or is (row, correlation) as WEIGHT is, or (row,).
    correlations : sequence of str
        Such as ``("RR", "LL")``, ``("XX", "XY", "YX", "YY")`` or ``("I",)``.
    antenna_names : sequence of str, optional
    phase_centre : optional
        A SkyCoord, or J2000 right ascension and declination in radians; for several fields a list of those.
    model : shaped as `data`, optional
        What `solve` takes by default, as it does MODEL_DATA.
    window, field, scan, observation : (row,) int, optional
        By default there is one window, field and observation, and a scan ends at each long pause.
    channel_width : shaped as `frequency`, optional
    telescope, antenna_positions, dish_diameters : optional
        A name, (antenna, 3) ITRF metres and metres. The primary beam and the default field of view follow from them.
    mounts, feed_angles : (antenna,), optional
        As MOUNT, and as the first RECEPTOR_ANGLE in radians. By default they are ALT-AZ and 0.
    frequency_frame : str
        Such as "TOPO" or "LSRK".
    """

    uvw: Any
    time: Any
    antenna1: Any
    antenna2: Any
    frequency: Any
    data: Any
    weight: Any = 1.0
    correlations: Any
    flag: Any = False
    antenna_names: Any = None
    phase_centre: Any = None
    model: Any = None
    window: Any = 0
    field: Any = 0
    scan: Any = None
    observation: Any = 0
    channel_width: Any = None
    telescope: str = ""
    antenna_positions: Any = None
    dish_diameters: Any = 0.0
    mounts: Any = "ALT-AZ"
    feed_angles: Any = 0.0
    frequency_frame: str = "TOPO"

    def __post_init__(self) -> None:
        data = checked.samples(self.data, "data")
        rows, channels, correlations = shape = data.shape
        values: dict[str, Any] = {
            "data": data,
            "uvw": checked.numbers(self.uvw, "uvw", (rows, 3), "m"),
            "time": checked.times(self.time, rows),
            "weight": checked.per_sample(self.weight, "weight", shape, np.float32),
            "flag": checked.per_sample(self.flag, "flag", shape, np.bool_),
            "correlations": checked.correlations(self.correlations, correlations),
            "model": None if self.model is None else checked.samples(self.model, "model", shape),
        }
        if np.ma.is_masked(self.data):
            values["flag"] = values["flag"] | np.ma.getmaskarray(self.data)
        for name in ("antenna1", "antenna2", "window", "field", "observation", *["scan"] * (self.scan is not None)):
            values[name] = checked.indices(getattr(self, name), name, rows)
        values["frequency"] = checked.frequencies(self.frequency, len(np.unique(values["window"])), channels)
        vars(self).update(values)
        _ = self.metadata

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.data.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<Visibilities: {self.shape[0]} rows, {self.shape[1]} channels, {' '.join(self.correlations)}>"

    def _repr_html_(self) -> str:
        figures = {
            "antennas": len(np.union1d(self.antenna1, self.antenna2)),
            "seconds": float(np.ptp(self.time)),
            "GHz": f"{self.frequency.min() / 1e9:.6g} to {self.frequency.max() / 1e9:.6g}",
            "flagged": f"{self.flag.mean():.1%}",
        }
        return html_table(repr(self)[1:-1], figures)

    @cached_property
    def metadata(self) -> Metadata:
        """The same description as a file has. Windows without rows have no channels."""
        names = checked.antenna_names(self.antenna_names, int(max(self.antenna1.max(), self.antenna2.max())) + 1)
        places = 0.0 if self.antenna_positions is None else self.antenna_positions
        positions = checked.numbers(
            places, "antenna_positions", (len(names), 3), "m", repeats=places is not self.antenna_positions
        )
        diameters = checked.numbers(self.dish_diameters, "dish_diameters", (len(names),), "m", repeats=True)
        frequency, present = np.atleast_2d(self.frequency), np.unique(self.window).tolist()
        width = np.abs(np.gradient(frequency, axis=1)) if frequency.shape[1] > 1 else 1.0
        width = width if self.channel_width is None else self.channel_width
        width = np.abs(checked.numbers(width, "channel_width", frequency.shape, "Hz", repeats=True))
        windows = [Window(np.zeros(0), np.zeros(0))] * (present[-1] + 1)
        for line, window in enumerate(present):
            windows[window] = Window(frequency[line], width[line], self.frequency_frame)
        fields = checked.fields(self.phase_centre, int(self.field.max()) + 1)
        setups = tuple(Setup(window, self.correlations) for window in present)
        angles = checked.numbers(self.feed_angles, "feed_angles", (len(names),), "rad", repeats=True)
        feeds = checked.mounts(self.mounts, len(names)), tuple(angles.tolist())
        return Metadata(
            None, str(self.telescope), names, positions, diameters, fields, tuple(windows), setups, (), *feeds
        )

    def writable_copy(self) -> Visibilities:
        """Give a copy with data, flags and weights of its own, each with a value for every sample."""
        flag, weight = (np.broadcast_to(each, self.shape).copy() for each in (self.flag, self.weight))
        return replace(self, data=self.data.copy(), flag=flag, weight=weight)


Data = Paths | Visibilities | Sequence[Visibilities]
"""What a task reads."""


class Arrays:
    """The `Dataset` of some `Visibilities`."""

    def __init__(self, visibilities: Visibilities) -> None:
        self.visibilities, self.metadata, self.row_count = visibilities, visibilities.metadata, len(visibilities.time)
        self._setup = np.unique(visibilities.window, return_inverse=True)[1]
        self._scan = _scans(visibilities) if visibilities.scan is None else visibilities.scan

    def index(self, start: int, stop: int) -> Iterator[Rows]:
        given, setups = self.visibilities, self._setup[start:stop]
        for setup in np.unique(setups).tolist():
            own = start + np.flatnonzero(setups == setup)
            labels = given.antenna1, given.antenna2, given.field, self._scan, given.observation, given.uvw
            values: list[Any] = [each[own] for each in labels]
            yield Rows(setup, own, given.time[own], np.zeros(len(own)), *values)

    def read(self, rows: Rows, columns: Columns) -> Chunk:
        given, own, window = self.visibilities, rows.number, self.metadata.setups[rows.setup].window
        data = given.data[own]
        flag = np.broadcast_to(given.flag[own], data.shape).copy()
        weight = np.ones_like(given.weight[own, :1]) if columns.weights == "uniform" else given.weight[own]
        frequency, model = self.metadata.windows[window].frequency, given.model[own] if columns.model else None
        return Chunk(rows, window, frequency, given.correlations, data, flag, np.ascontiguousarray(weight), model)

    def line_channels(self) -> dict[tuple[int, int], list[int]]:
        return {}

    def close(self) -> None:
        """There is nothing to release."""


def listed_data(data: Any) -> Data:
    """Check what a task was given to read. Several come back as a list, since an iterator could be walked only once."""
    if isinstance(data, Visibilities | str | os.PathLike):
        return data
    several = np.iterable(data) and not (isinstance(data, np.ndarray) and data.dtype.kind not in "OU")
    items = list(data) if several else [data]
    if not any(all(isinstance(each, kind) for each in items) for kind in (Visibilities, str | os.PathLike)):
        raise UsageError(
            f"Cannot use this {type(data).__name__} as data. Give paths of Measurement Sets or UVFITS files, or else "
            "wrap arrays in selfcal.Visibilities."
        )
    return items


def named_data(data: Data) -> dict[Path, Visibilities | None]:
    """Give each file's path. Arrays go by a name in the temporary folder, which no file is given."""
    items: list[Any] = given if isinstance(given := listed_data(data), list) else [given]
    if not (items and isinstance(items[0], Visibilities)):
        return dict.fromkeys(as_paths(items))
    names = ["the arrays"] if len(items) == 1 else [f"the arrays {number + 1}" for number in range(len(items))]
    return {Path(tempfile.gettempdir(), name): each for name, each in zip(names, items, strict=True)}


def _scans(given: Visibilities) -> np.ndarray:
    order = np.argsort(given.time, kind="stable")
    steps = revisits(given.time, given.antenna1.astype(np.int64) << 32 | given.antenna2)
    revisit, unknown = float(np.median(steps)) if len(steps) else 0.0, np.zeros(len(order), int)
    starts = scan_starts(given.time[order], given.field[order], unknown, revisit)
    return np.searchsorted(starts, given.time, side="right").astype(np.int32)
