"""What every file format is converted to: metadata, blocks of rows and chunks of visibilities.

A point source gives ``V = S exp(+2 pi i (nu / c) (u l + v m + w (n - 1)))`` with UVW as stored, l east and m north.
Gains corrupt as ``V_ij = g_i conj(g_j) M_ij``, where i is `antenna1`. Times are MJD seconds.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

SPEED_OF_LIGHT = 299_792_458.0
SIMULATED = "SIMULATED"
"""The telescope of `selfcal simulate`."""

_HAND = {"R": 0, "L": 1, "X": 0, "Y": 1}


@dataclass(frozen=True)
class Field:
    """A phase centre, in radians. `frame` is casacore's name for it, such as J2000 or ICRS.

    A `moving` field follows an ephemeris or a polynomial, and its direction is that of its first row of data.

    Attributes
    ----------
    pointing : (ra, dec), optional
        The centre of the primary beam, if the phase centre has been moved away from it.
    listed : (longitude, latitude), optional
        What the FIELD table says, if that is not the phase centre in `frame`. CASA's gain tables repeat it.
    """

    name: str
    ra: float
    dec: float
    frame: str = "J2000"
    moving: bool = False
    pointing: tuple[float, float] | None = None
    listed: tuple[float, float] | None = None

    @property
    def pointing_centre(self) -> Field:
        """A field that is centred where the dishes pointed."""
        return self if self.pointing is None else Field(self.name, *self.pointing, self.frame, self.moving)


@dataclass(frozen=True, eq=False)
class Window:
    """A spectral window: channel centres in Hz, in the file's order, and their positive widths."""

    frequency: np.ndarray
    width: np.ndarray
    frame: str = "TOPO"


@dataclass(frozen=True)
class Setup:
    """A data description: a window's index and the correlations in the file's order, such as ("RR", "LL")."""

    window: int
    correlations: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Metadata:
    """Everything about an observation that does not change from row to row. Positions are ITRF metres.

    `antenna_rows` gives each antenna's index in CASA, for a UVFITS file whose antenna numbers do not count from 1 on.
    `mounts` are named as in a Measurement Set, in capitals, and `feed_angles` are the first receptors' in radians.
    Where they are empty, the mounts are alt-az and the angles zero.
    """

    path: Path | None
    telescope: str
    antenna_names: tuple[str, ...]
    antenna_positions: np.ndarray
    dish_diameters: np.ndarray
    fields: tuple[Field, ...]
    windows: tuple[Window, ...]
    setups: tuple[Setup, ...] = ()
    antenna_rows: tuple[int, ...] = ()
    mounts: tuple[str, ...] = ()
    feed_angles: tuple[float, ...] = ()

    @property
    def antenna_labels(self) -> list[str]:
        """The names as messages give them: an antenna without one goes by its index."""
        return [name or f"#{index}" for index, name in enumerate(self.antenna_names)]


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of one setup without their visibilities. Identifiers are int32, `number` int64 and ascending.

    `number` locates the rows in their file, `interval` is the length of an integration in seconds as the file states
    it (files lie), and `uvw` is (row, 3) float64 metres. `state` indexes `intents`, where the file has any; -1 is none.
    """

    setup: int
    number: np.ndarray
    time: np.ndarray
    interval: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    field: np.ndarray
    scan: np.ndarray
    observation: np.ndarray
    uvw: np.ndarray
    state: np.ndarray | None = None
    intents: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, which: np.ndarray | slice) -> Rows:
        arrays: dict[str, Any] = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        if isinstance(which, slice):
            return replace(self, **{name: each[which] for name, each in arrays.items()})
        places = np.flatnonzero(which) if which.dtype == bool else which  # many times faster than a mask for each
        return replace(self, **{name: each.take(places, axis=0) for name, each in arrays.items()})


@dataclass(frozen=True, eq=False)
class Chunk:
    """Visibilities of some rows of one setup. Arrays are contiguous and in native byte order.

    Attributes
    ----------
    data : (row, channel, correlation) complex64
    flag : (row, channel, correlation) bool
        As in the file, row flags included. Unflagged samples may still be unusable: see `usable`.
    weight : (row, channel or 1, correlation) float32
        Proportional to the inverse variance, on an arbitrary scale.
    model : (row, channel, correlation or 1) complex64, optional
        A last axis of 1 is Stokes I, which serves both parallel hands.
    """

    rows: Rows
    window: int
    frequency: np.ndarray
    correlations: tuple[str, ...]
    data: np.ndarray
    flag: np.ndarray
    weight: np.ndarray
    model: np.ndarray | None = None
    source: int = 0  # the place of its file among a workspace's

    def take(self, chosen: np.ndarray) -> Chunk:
        """Give the rows that are marked; the chunk itself if all are."""
        if chosen.all():
            return self
        arrays = {name: getattr(self, name) for name in ("rows", "data", "flag", "weight", "model")}
        return replace(self, **{name: values[chosen] for name, values in arrays.items() if values is not None})

    def usable(self) -> np.ndarray:
        """Mark the samples fit for solving and imaging: unflagged, finite, nonzero, weighted cross-correlations."""
        from selfcal._usable import mark_usable

        rows, channels, correlations = self.data.shape
        shape, usable = (rows, channels * correlations), np.empty(self.data.shape, dtype=bool)
        parts = np.ascontiguousarray(self.data, np.complex64).reshape(shape).view(np.float32)
        flag, weight = np.ascontiguousarray(self.flag).reshape(shape), np.ascontiguousarray(self.weight, np.float32)
        mark_usable(parts, flag, weight, self.rows.antenna1 != self.rows.antenna2, usable.reshape(shape))
        return usable


@dataclass(frozen=True)
class Columns:
    """What to read. `weights` is "auto" (the file's best), "sigma" or "uniform".

    `screened` honours the flags that an earlier run's screening set in a Measurement Set.
    """

    data: str = "DATA"
    model: str | None = None
    weights: str = "auto"
    screened: bool = True


class Dataset(Protocol):
    """An open Measurement Set or UVFITS file."""

    metadata: Metadata
    row_count: int

    def index(self, start: int, stop: int) -> Iterator[Rows]:
        """Describe the file's rows from `start` up to `stop`, one `Rows` for each setup that has any."""

    def read(self, rows: Rows, columns: Columns) -> Chunk:
        """Read the visibilities of `rows`, which is any part of what `index` gave."""

    def line_channels(self) -> dict[tuple[int, int], list[int]]:
        """Give, by field and window, the channels that an earlier run left out of the continuum."""

    def close(self) -> None:
        """Release the file."""


class SkyModel(Protocol):
    """A sky whose visibilities can be predicted. It must be picklable, to reach the workers of a cluster."""

    def predict(self, uvw: np.ndarray, frequency: np.ndarray, field: Field) -> np.ndarray:
        """Give Stokes I as (row, channel) complex64, for UVW in metres, Hz in any order and a phase centre."""


def receptors(correlations: tuple[str, ...]) -> np.ndarray:
    """Give the two hands of each correlation, (correlation, 2): 0 for R, X and Stokes parameters, 1 for L and Y."""
    return np.array([[_HAND.get(name[0], 0), _HAND.get(name[-1], 0)] for name in correlations], dtype=np.int64)


def parallel_hands(correlations: tuple[str, ...]) -> dict[int, int]:
    """Map each hand that is present to the index of its parallel correlation. Stokes I counts as hand 0."""
    names = {"I": 0, "RR": 0, "XX": 0, "LL": 1, "YY": 1}
    return dict(sorted((names[name], index) for index, name in enumerate(correlations) if name in names))
