"""Feeds: their angle on the sky, and the matrices that relate their correlations to the Stokes parameters.

As in CASA, ``V_ij = J_i B J_j^H`` with ``J = G D P``: the gains, the leakages ``[[1, d1], [d2, 1]]``, and the turn of
the feeds. B is ``[[I + V, Q + iU], [Q - iU, I - V]]`` for circular feeds, ``[[I + Q, U + iV], [U - iV, I - Q]]`` for
linear ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from selfcal.errors import DataError
from selfcal.visibilities import Field, Metadata, receptors

CIRCULAR, LINEAR = "RL", "XY"

_DIAGONAL, _REAL, _IMAGINARY = np.diag([1, -1]), np.array([[0, 1], [1, 0]]), np.array([[0, 1j], [-1j, 0]])
PAULI = {CIRCULAR: np.array([_REAL, _IMAGINARY, _DIAGONAL]), LINEAR: np.array([_DIAGONAL, _REAL, _IMAGINARY])}
"""What a unit of Q, of U and of V adds to B."""

_ELEVATION = {"ALT-AZ": 0, "ALT-AZ+NASMYTH-R": 1, "ALT-AZ+NASMYTH-L": -1}
"""The mounts that turn with the parallactic angle, each with the sign by which the elevation adds to that."""
_UNLISTED = {"SM": math.radians(45)}
"""The angle of the SMA's feeds, which the EHT's files leave out."""
_MJD = 2400000.5


def kind_of(correlations: tuple[str, ...]) -> str:
    """Give CIRCULAR or LINEAR, or nothing unless all four correlations of that kind are there."""
    return next((kind for kind in PAULI if {a + b for a in kind for b in kind} <= set(correlations)), "")


def matrix_order(correlations: tuple[str, ...]) -> np.ndarray:
    """Index four correlations so that they make a matrix, row by row."""
    return np.argsort(receptors(correlations) @ [2, 1])


def matrices(*entries: np.ndarray | float) -> np.ndarray:
    """Give (..., 2, 2) from four entries, row by row."""
    return np.stack(np.broadcast_arrays(*entries), axis=-1).reshape(*np.broadcast(*entries).shape, 2, 2)


def product(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Multiply 2 by 2 matrices. For so small ones this is several times faster than `@`."""
    return one[..., :1] * other[..., :1, :] + one[..., 1:] * other[..., 1:, :]


def inverse(jones: np.ndarray) -> np.ndarray:
    a, b, c, d = jones[..., 0, 0], jones[..., 0, 1], jones[..., 1, 0], jones[..., 1, 1]
    return matrices(d, -b, -c, a) / (a * d - b * c)[..., None, None]


def adjoint(jones: np.ndarray) -> np.ndarray:
    return jones.conj().swapaxes(-1, -2)


def between(left: np.ndarray, values: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Give ``left values right^H``."""
    return product(product(left, values), adjoint(right))


def leaking(leakage: np.ndarray) -> np.ndarray:
    """Give D for leakages of (..., 2)."""
    return matrices(1, leakage[..., 0], leakage[..., 1], 1)


def turning(angle: np.ndarray | float, kind: str) -> np.ndarray:
    """Give P for feeds that stand at some angles from north through east."""
    angle = np.asarray(angle)[..., None, None]
    return np.cos(angle) * np.eye(2) - 1j * np.sin(angle) * PAULI[kind][2]


def stokes(values: np.ndarray, kind: str) -> np.ndarray:
    """Give Q, U and V, (..., 3), of matrices in the sky's frame."""
    return values.reshape(*values.shape[:-2], 4) @ (PAULI[kind].conj().reshape(3, 4).T / 2).astype(values.dtype)


@dataclass(frozen=True, eq=False)
class FeedAngles:
    """The angle of each antenna's first feed on the sky. A mount that is not alt-az is taken not to turn.

    Attributes
    ----------
    zenith : (antenna, 3)
        In the ITRF.
    turns, elevation, offset : (antenna,)
        The factors on the parallactic angle and on the elevation, and the feed's own angle.
    as_casa : bool
        CASA measures from the pole of the date to the geocentric zenith, which is some 0.3 degrees from the true angle.
        Tables are applied with its angle, so that both programs give the same data.
    """

    zenith: np.ndarray
    turns: np.ndarray
    elevation: np.ndarray
    offset: np.ndarray
    fields: tuple[Field, ...]
    as_casa: bool

    @classmethod
    def of(cls, metadata: Metadata, *, as_casa: bool = False) -> FeedAngles:
        import erfa

        count, places = len(metadata.antenna_names), np.nan_to_num(metadata.antenna_positions)
        mounts = metadata.mounts or ("ALT-AZ",) * count
        turns = np.array([mount in _ELEVATION for mount in mounts])
        if turns.any() and not (np.linalg.norm(places, axis=1) > 6e6).any():
            raise DataError(
                "The antennas have no positions on the Earth, so their feeds' angles are unknown. Add them."
            )
        offset = np.array(metadata.feed_angles or np.zeros(count))
        if "AA" in metadata.antenna_names or "LM" in metadata.antenna_names:
            offset = np.where(offset, offset, [_UNLISTED.get(name, 0.0) for name in metadata.antenna_names])
        elevation = np.array([_ELEVATION.get(mount, 0) for mount in mounts])
        zenith = erfa.s2c(*(erfa.c2s(places) if as_casa else erfa.gc2gd(1, places)[:2]))
        return cls(zenith, turns, elevation, offset, metadata.fields, as_casa)

    def __call__(self, time: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Give radians from north through east, (time, antenna), at some MJD seconds, each in a field."""
        import erfa

        places = [
            erfa.fk45z(each.ra, each.dec, 1950.0) if each.frame == "B1950" else (each.ra, each.dec)
            for each in self.fields
        ]
        (ra, dec), day = np.array(places)[field].T, time / 86400
        if self.as_casa:
            days, own = np.unique(day.round(2), return_inverse=True)  # an apparent place changes slowly
            ra, dec = erfa.atciq(ra, dec, 0, 0, 0, 0, erfa.apci13(_MJD, days)[0][own])
            to_earth = erfa.rz(erfa.era00(_MJD, day), np.eye(3))
        else:
            to_earth = erfa.c2t00b(_MJD, day, _MJD, day, 0, 0)
        source, east = erfa.s2c(ra, dec), np.column_stack([-np.sin(ra), np.cos(ra), 0 * ra])
        axes = np.stack([east, np.cross(source, east), source], axis=2)
        across, up, along = np.moveaxis(self.zenith @ to_earth @ axes, 2, 0)
        return self.turns * np.arctan2(across, up) + self.elevation * np.arcsin(along.clip(-1, 1)) + self.offset
