"""Positive skies made of Gaussians.

Angles are in fringes of the longest baseline, so that no uv exceeds 1, and the brightest visibilities are about 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

FWHM = math.sqrt(8 * math.log(2))
"""The full width at half maximum of a Gaussian, in standard deviations."""

USUAL_WIDTH = 0.3
"""A standard deviation of about a beam. The prior leads a component's width there if the data do not measure it."""
WIDTH_SCATTER = 2.0
"""Of the logarithm of a width: cores are a hundred times narrower than the outer parts of their jets."""
SHAPE_SCATTER = 0.7
"""Of the elongation, whose axial ratio is then 2. Without it, components stretch along gaps in the uv coverage."""
LATTICE_SPACING = 0.25
"""Four to the finest fringe, as pixels are."""
MOST_ATOMS = 600
"""The time of a step grows as the cube of this. Larger discs get a coarser lattice."""
FIRST_ENTROPY_WEIGHT = 100.0
"""So high that the first images show only what the data insist on."""
EDGE = 1 / 16
"""The default image is a Gaussian that has fallen to this at the edge of the disc: it is half as wide as the disc."""
FOUND_EDGE = 1 / 256
"""Once the emission is found, its default is tapered to this about its centroid, or errors settle as outer arcs."""
DEFAULT_BLUR = 0.5
"""A standard deviation. The finest fringe is damped a hundredfold, so the default cannot hold detail in place."""


class Sky(Protocol):
    """What the joint fit needs of a sky."""

    @property
    def gaussians(self) -> Gaussians: ...

    def predict(self, uv: np.ndarray) -> np.ndarray:
        """Give the visibilities at (sample, 2)."""

    def derivatives(self, uv: np.ndarray) -> np.ndarray:
        """Give those of the visibilities by each parameter, (sample, parameter)."""

    def total(self) -> tuple[float, np.ndarray]:
        """Give the compact flux, and its derivative by each parameter."""

    def prior(self) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the penalty in units of chi-square, half its slope and half its curvature along each parameter."""

    def stiffness(self) -> np.ndarray:
        """Give the inverse square of a large step in each parameter."""

    def moved(self, step: np.ndarray) -> Self: ...


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Elliptical Gaussians that are free to move.

    Each row of `table` holds the logarithm of the flux, east, north, the logarithm of the mean standard deviation s,
    and two elongations e and f. The covariance is ``s^2 [[c + e, f], [f, c - e]]``, with ``c^2 = 1 + e^2 + f^2``.
    `extent` is the diameter of the compact emission, whose flux may be known.
    """

    table: np.ndarray
    extent: float = math.inf

    @classmethod
    def round(
        cls, flux: np.ndarray | float, east: np.ndarray | float, north: np.ndarray | float, width: np.ndarray | float
    ) -> Gaussians:
        return cls(
            np.column_stack(np.broadcast_arrays(*np.atleast_1d(np.log(flux), east, north, np.log(width), 0.0, 0.0)))
        )

    def __len__(self) -> int:
        return len(self.table)

    def __add__(self, other: Gaussians) -> Gaussians:
        return replace(self, table=np.vstack([self.table, other.table]))

    def __getitem__(self, which: np.ndarray | slice) -> Gaussians:
        return replace(self, table=self.table[which])

    @property
    def gaussians(self) -> Gaussians:
        return self

    @property
    def flux(self) -> np.ndarray:
        return np.exp(self.table[:, 0])

    @property
    def position(self) -> np.ndarray:
        return self.table[:, 1:3]

    @property
    def width(self) -> np.ndarray:
        return np.exp(self.table[:, 3])

    @property
    def covariance(self) -> np.ndarray:
        """(component, 2, 2), east then north."""
        e, f = self.table[:, 4:].T
        c = np.sqrt(1 + e**2 + f**2)
        return (np.array([[c + e, f], [f, c - e]]) * self.width**2).transpose(2, 0, 1)

    @property
    def centroid(self) -> np.ndarray:
        return self.flux @ self.position / self.flux.sum()

    @property
    def compact(self) -> np.ndarray:
        """Mark those that are smaller than the extent, and within it of the brightest."""
        brightest = self.position[np.argmax(self.flux / (self.width**2 + 1))]
        inside = (FWHM * self.width < self.extent) & (np.hypot(*(self.position - brightest).T) < self.extent)
        return inside if inside.any() else ~inside

    def total(self) -> tuple[float, np.ndarray]:
        flux = self.flux * self.compact
        return float(flux.sum()), np.pad(flux, (0, 5 * len(self)))

    def axes(self) -> np.ndarray:
        """Give the major and minor full widths at half maximum, and the position angle east of north."""
        e, f = self.table[:, 4:].T
        stretch = np.sqrt(np.sqrt(1 + e**2 + f**2) + np.hypot(e, f))
        return np.column_stack([FWHM * self.width * stretch, FWHM * self.width / stretch, np.arctan2(f, -e) / 2])

    def shifted(self, offset: np.ndarray, factor: float = 1.0) -> Gaussians:
        """Move them all, and multiply their fluxes."""
        return replace(self, table=self.table + np.array([math.log(factor), *offset, 0, 0, 0]))

    def terms(self, uv: np.ndarray) -> np.ndarray:
        """Give each one's visibilities, (sample, component)."""
        size = np.exp(np.maximum(self.table[:, 0] - self._taper(uv), -40).astype(np.float32))
        phase = (uv @ (2 * np.pi * self.position.T)).astype(np.float32)
        terms = np.empty(size.shape, np.complex64)
        terms.real, terms.imag = size * np.cos(phase), size * np.sin(phase)
        return terms

    def predict(self, uv: np.ndarray) -> np.ndarray:
        return self.terms(uv).sum(axis=1, dtype=complex)

    def derivatives(self, uv: np.ndarray) -> np.ndarray:
        (u, v), (e, f) = uv.T[..., None], self.table[:, 4:].T
        terms, scale, radial = self.terms(uv), -2 * np.pi**2 * self.width**2, (u**2 + v**2) / np.sqrt(1 + e**2 + f**2)
        factors = (
            *(1, 2j * np.pi * u, 2j * np.pi * v, -2 * self._taper(uv)),
            *(scale * (e * radial + u**2 - v**2), scale * (f * radial + 2 * u * v)),
        )
        return np.hstack([terms * factor for factor in factors])

    def prior(self) -> tuple[float, np.ndarray, np.ndarray]:
        away = self.table - [0, 0, 0, math.log(USUAL_WIDTH), 0, 0]
        curvature = np.repeat([0, 0, 0, WIDTH_SCATTER**-2, SHAPE_SCATTER**-2, SHAPE_SCATTER**-2], len(self))
        slope = curvature * away.T.ravel()
        penalty, power = float(slope @ away.T.ravel()), self.flux**2
        slope[: len(self)], curvature[: len(self)] = power, 2 * power  # or flux would hide where no baseline sees it
        return penalty + float(power.sum()), slope, curvature

    def stiffness(self) -> np.ndarray:
        place, one = 1 / (self.width**2 + 0.2**2), np.ones(len(self))
        return np.concatenate([one, place, place, one, one, one])

    def moved(self, step: np.ndarray) -> Gaussians:
        step = step.reshape(6, -1).T
        table = self.table + step / np.maximum(np.abs(step[:, [0, 3, 4, 5]]).max(axis=1, keepdims=True) / 2, 1)
        return replace(self, table=table)

    def _taper(self, uv: np.ndarray) -> np.ndarray:
        (u, v), (e, f) = uv.T, self.table[:, 4:].T
        shape = np.array([np.sqrt(1 + e**2 + f**2), e, f]) * (2 * np.pi**2 * self.width**2)
        return np.column_stack([u**2 + v**2, u**2 - v**2, 2 * u * v]) @ shape


@dataclass(frozen=True, eq=False)
class MaxEntImage:
    """Equal round Gaussians at fixed places, which maximum entropy keeps near `default` where the data say nothing.

    The parameters are the square roots of the fluxes, in which the entropy is nearly quadratic. `default` sums to 1,
    and the penalty is twice `weight` times the Kullback-Leibler divergence of the normalised image from it.
    """

    root: np.ndarray
    default: np.ndarray
    atoms: Gaussians
    weight: float
    known: dict[bytes, np.ndarray]

    @classmethod
    def within(cls, radius: float, flux: float, start: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> MaxEntImage:
        """Fill a disc. `start` gives the first image at east and north, in units of the radius."""
        spacing = max(LATTICE_SPACING, radius * math.sqrt(math.pi / MOST_ATOMS))
        spacing = min(spacing, radius / 4)
        steps = spacing * np.arange(-int(radius / spacing), int(radius / spacing) + 1)
        east, north = (each[np.hypot(*np.meshgrid(steps, steps)) <= radius] for each in np.meshgrid(steps, steps))
        default, first = EDGE ** ((east**2 + north**2) / radius**2), start(east / radius, north / radius)
        default /= default.sum()
        root = np.sqrt(flux * (0.98 * first / first.sum() + 0.02 * default))
        return cls(root, default, Gaussians.round(1.0, east, north, 0.6 * spacing), FIRST_ENTROPY_WEIGHT, {})

    def refocused(self) -> MaxEntImage:
        """Take the image at the array's resolution as the default, so that what is empty stays empty."""
        place = self.atoms.position
        blurred = np.exp(-((place[:, None] - place) ** 2).sum(axis=2) / (2 * DEFAULT_BLUR**2)) @ self.root**2
        away = ((place - self.gaussians.centroid) ** 2).sum(axis=1)
        blurred *= FOUND_EDGE ** (away / (place**2).sum(axis=1).max())
        return replace(self, default=blurred / blurred.sum())

    @property
    def gaussians(self) -> Gaussians:
        return replace(self.atoms, table=np.column_stack([2 * np.log(self.root), self.atoms.table[:, 1:]]))

    def predict(self, uv: np.ndarray) -> np.ndarray:
        return self._terms(uv) @ self.root**2

    def derivatives(self, uv: np.ndarray) -> np.ndarray:
        return self._terms(uv) * (2 * self.root)

    def total(self) -> tuple[float, np.ndarray]:
        return float(self.root @ self.root), 2 * self.root

    def prior(self) -> tuple[float, np.ndarray, np.ndarray]:
        total = float(self.root @ self.root)
        ratio = np.log(self.root**2 / (total * self.default))
        divergence, scale = float(self.root**2 @ ratio) / total, self.weight / total
        return (
            2 * self.weight * divergence,
            2 * scale * self.root * (ratio - divergence),
            np.full(len(ratio), 4 * scale),
        )

    def stiffness(self) -> np.ndarray:
        return 4 / (self.root**2 + 1e-3 * np.mean(self.root**2))

    def moved(self, step: np.ndarray) -> MaxEntImage:
        root = np.where(step > 0, self.root + step, self.root / (1 - np.minimum(step, 0) / self.root))
        return replace(self, root=np.maximum(root, 1e-4 * np.sqrt(self.default * (root @ root))))

    def _terms(self, uv: np.ndarray) -> np.ndarray:
        if (key := uv.tobytes()) not in self.known:
            self.known.clear()
            self.known[key] = self.atoms.terms(uv).astype(complex)
        return self.known[key]
