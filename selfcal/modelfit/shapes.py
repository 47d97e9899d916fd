"""A sky of points, Gaussians, uniform disks and thin rings, some of whose parameters are held."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from selfcal.sparse.sky import FWHM, Gaussians

KINDS = {"point": 0, "gaussian": 1, "disk": 2, "ring": 4}
"""Difmap's types."""
POINT, GAUSSIAN, DISK, RING = KINDS.values()
FLUX, EAST, NORTH, MAJOR, MINOR, ANGLE = range(6)
OVERSHOOT = 0.05
"""A squared width may pass through zero by about this many square fringes, so that its error is an ordinary one."""


@dataclass(frozen=True, eq=False)
class Shapes:
    """Components. While they are fitted, angles are in fringes of the longest baseline.

    Attributes
    ----------
    kind : (component,) int
    table : (component, 6) float
        Flux, east, north, the squares of the two widths, and the angle of the first east of north.
    free : (component, 6) bool
        As Difmap's marks: flux, radius, theta, major axis, axial ratio and angle.
    ratio : (component,) float
        The axial ratio, where that is held.
    """

    kind: np.ndarray
    table: np.ndarray
    free: np.ndarray
    ratio: np.ndarray

    @classmethod
    def round(cls, kind: int, flux: float, place: np.ndarray, width: float) -> Shapes:
        sized = kind != POINT
        table = np.array([[flux, *place, sized * width**2, sized * width**2, 0]], float)
        return cls(np.array([kind]), table, np.array([[True, True, True, sized, False, False]]), np.ones(1))

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, which: np.ndarray | slice) -> Shapes:
        return Shapes(self.kind[which], self.table[which], self.free[which], self.ratio[which])

    def __add__(self, other: Shapes) -> Shapes:
        names = ("kind", "table", "free", "ratio")
        return Shapes(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))

    @property
    def flux(self) -> np.ndarray:
        return self.table[:, FLUX]

    @property
    def position(self) -> np.ndarray:
        return self.table[:, EAST:MAJOR]

    @property
    def width(self) -> np.ndarray:
        """The mean of the two."""
        return np.sqrt(np.maximum(self.table[:, MAJOR:ANGLE], 0)).mean(axis=1)

    @property
    def gaussians(self) -> Gaussians:
        east, north = self.position.T
        return Gaussians.round(np.maximum(np.abs(self.flux), 1e-9), east, north, np.maximum(self.width / FWHM, 0.01))

    def scaled(self, flux: float, angle: float) -> Shapes:
        return replace(self, table=self.table * [flux, angle, angle, angle**2, angle**2, 1])

    def shifted(self, offset: np.ndarray) -> Shapes:
        return replace(self, table=self.table + np.r_[0, offset, 0, 0, 0])

    def freed(self, which: np.ndarray | int | slice, columns: slice, free: bool = True) -> Shapes:
        marks = self.free.copy()
        marks[which, columns] = free
        return replace(self, free=marks)

    @cached_property
    def directions(self) -> np.ndarray:
        """The change of the table with each free parameter, (component, 6, parameter)."""
        basis = np.tile(np.eye(6), (len(self), 1, 1))
        basis[:, MINOR, MAJOR] = np.where(self.free[:, MINOR], 0, self.ratio**2)
        theta = np.arctan2(*self.position.T)
        sine, cosine = np.sin(theta), np.cos(theta)
        basis[:, EAST:MAJOR, EAST:MAJOR] = np.array([[sine, cosine], [cosine, -sine]]).transpose(2, 0, 1)
        component, column = np.nonzero(self.free)
        directions = np.zeros((len(self), 6, len(column)))
        directions[component, :, np.arange(len(column))] = basis[component, :, column]
        return directions

    def predict(self, uv: np.ndarray) -> np.ndarray:
        along, across, phasor = self._geometry(uv)
        return (self._profile(along, across)[0] * phasor) @ self.flux

    def derivatives(self, uv: np.ndarray) -> np.ndarray:
        along, across, phasor = self._geometry(uv)
        profile, slope = self._profile(along, across)
        moving, growing = 2j * np.pi * self.flux * profile * phasor, self.flux * slope * phasor
        turning = 2 * (self.table[:, MAJOR] - self.table[:, MINOR]) * along * across
        columns = profile * phasor, moving * uv[:, :1], moving * uv[:, 1:]
        every = np.stack([*columns, growing * along**2, growing * across**2, growing * turning], axis=2)
        return every.reshape(len(uv), -1) @ self.directions.reshape(self.table.size, -1)

    def total(self) -> tuple[float, np.ndarray]:
        return float(self.flux.sum()), self.directions[:, FLUX].sum(axis=0)

    def prior(self) -> tuple[float, np.ndarray, np.ndarray]:
        curvature = np.zeros(self.table.shape)
        curvature[:, MAJOR:ANGLE] = (self.table[:, MAJOR:ANGLE] < 0) / OVERSHOOT**2
        slope = np.tensordot(curvature * self.table, self.directions)
        return float((curvature * self.table**2).sum()), slope, np.tensordot(curvature, self.directions**2)

    def stiffness(self) -> np.ndarray:
        area, one = self.width**2 + 0.3, np.ones(len(self))
        return np.column_stack([one, 4 / area, 4 / area, area**-2, area**-2, one])[self.free]

    def moved(self, step: np.ndarray) -> Shapes:
        table = self.table + self.directions @ step
        if (turns := self.free[:, NORTH] & ~self.free[:, EAST]).any():
            radius, now = np.hypot(*self.position[turns].T), np.hypot(*table[turns, EAST:MAJOR].T)
            table[turns, EAST:MAJOR] *= (radius / np.maximum(now, 1e-300))[:, None]
        return replace(self, table=table)

    def _geometry(self, uv: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the baselines along and across each component's first axis, and its phasors."""
        sine, cosine = np.sin(self.table[:, ANGLE]), np.cos(self.table[:, ANGLE])
        return uv @ [sine, cosine], uv @ [cosine, -sine], np.exp(2j * np.pi * (uv @ self.position.T))

    def _profile(self, along: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the amplitudes of unit flux, and their slopes by the square of the width times the baseline."""
        square = np.pi**2 * (self.table[:, MAJOR] * along**2 + self.table[:, MINOR] * across**2)
        profile = np.exp(np.clip(-2 * square / FWHM**2, -60, 5))
        slope = -2 / FWHM**2 * profile
        for index in np.flatnonzero(self.kind >= DISK):
            x = np.sqrt(np.maximum(square[:, index], 1e-6))
            ring, disk = special.j0(x), 2 * special.j1(x) / x
            value, slope[:, index] = (disk, (ring - disk) / x**2) if self.kind[index] == DISK else (ring, -disk / 4)
            profile[:, index] = value + slope[:, index] * (square[:, index] - x**2)
        return profile, np.pi**2 * slope
