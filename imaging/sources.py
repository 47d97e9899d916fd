"""Points and elliptical Gaussians anywhere on the sky, each with a spectrum of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from imaging.beam import Beam
from imaging.direct import predict_points
from imaging.grid import Grid
from imaging.gridding import directions
from imaging.spectra import evaluate, with_terms

SINC_RADIUS = 6  # pixels, and...
SINC_TAPER = 9.0  # ...the beta of a Kaiser window: this stands for a point to 1e-4 on fringes of four pixels or more
SAMPLED_SIGMA = 1.0  # pixels: a wider Gaussian can simply be sampled
DRAWN_SIGMAS = 5.0
NODES = 9  # of the quadrature across a narrower one


@dataclass(frozen=True, eq=False)
class Sources:
    """Sources whose positions and shapes are free numbers, not tied to pixels. With no arguments there are none.

    Attributes
    ----------
    position : (source, 2) float
        Direction cosines l and m.
    covariance : (source, 3) float
        Second moments ll, lm and mm; zero for a point.
    flux : (source, term) float
        Taylor terms in Jy.
    terms : (source,) int
        How many spectral terms were measured on the source itself. The rest follow the other sources.
    """

    position: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    flux: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))
    terms: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def joined(cls, parts: Sequence[Sources]) -> Sources:
        parts = [cls(), *(part for part in parts if len(part))]
        terms = max(part.flux.shape[1] for part in parts)
        columns = [(part.position, part.covariance, with_terms(part.flux, terms), part.terms) for part in parts]
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, which: np.ndarray | slice | list[int]) -> Sources:
        return Sources(self.position[which], self.covariance[which], self.flux[which], self.terms[which])

    @property
    def resolved(self) -> np.ndarray:
        return np.count_nonzero(self.covariance, axis=1) > 0

    @property
    def parameters(self) -> int:
        elliptical = (self.covariance[:, 1] != 0) | (self.covariance[:, 0] != self.covariance[:, 2])
        return int((2 + self.terms + self.resolved + 2 * elliptical).sum())

    def inside(self, grid: Grid) -> np.ndarray:
        """Mark those that are centred on the image."""
        return (np.abs(self.position) < grid.width / 2).all(axis=1)

    def peaks(self, beam: Beam) -> np.ndarray:
        """The first term of each, as seen with a beam, in Jy/beam."""
        return self.flux[:, 0] * np.sqrt(determinant(beam.covariance) / determinant(self.covariance + beam.covariance))

    def predict(self, uvw: np.ndarray, frequency: np.ndarray, offset: np.ndarray, *, threads: int = 1) -> np.ndarray:
        """Visibilities (row, chan) complex64. `offset` is x of each channel."""
        flux = evaluate(self.flux, offset)
        return predict_points(uvw, frequency, directions(*self.position.T), flux, self.covariance, threads=threads)

    def profiles(self, grid: Grid, beam: Beam, level: float) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
        """Yield for each the window of the image in which it exceeds `level` of its peak, and that share there."""
        east, north = grid.directions()
        for position, covariance in zip(self.position, self.covariance + beam.covariance, strict=True):
            window = _window(grid, position, np.sqrt(-2 * math.log(level) * covariance[::2]) / grid.pixel)
            yield window, gaussian(east[:, window[1]] - position[0], north[window[0]] - position[1], covariance)

    def draw(self, image: np.ndarray, grid: Grid, term: int) -> None:
        """Add one Taylor term to an image in Jy/pixel, so that the image's visibilities are those of the sources."""
        if term >= self.flux.shape[1]:
            return
        east, north = (each.ravel() / grid.pixel for each in grid.directions())
        for position, covariance, flux in zip(self.position, self.covariance / grid.pixel**2, self.flux, strict=True):
            variance, axes = np.linalg.eigh(as_matrix(covariance))
            sampled, place = variance[0] > SAMPLED_SIGMA**2, position / grid.pixel
            window = _window(grid, position, DRAWN_SIGMAS * np.sqrt(covariance[::2]) + SINC_RADIUS * (not sampled))
            across, up = east[window[1]] - place[0], north[window[0]] - place[1]
            if sampled:
                shape = gaussian(across, up[:, None], covariance) / (2 * math.pi * math.sqrt(variance.prod()))
            else:
                (first, of_first), (second, of_second) = map(_quadrature, np.sqrt(np.maximum(variance, 0)))
                nodes = (first[:, None, None] * axes[:, 0] + second[:, None] * axes[:, 1]).reshape(-1, 2)
                shares = np.outer(of_first, of_second).ravel()
                shape = windowed_sinc(up[:, None] - nodes[:, 1]) * shares @ windowed_sinc(across - nodes[:, :1])
            image[window] += flux[term] * shape


def determinant(covariance: np.ndarray) -> np.ndarray:
    return covariance[..., 0] * covariance[..., 2] - covariance[..., 1] ** 2


def as_matrix(covariance: np.ndarray) -> np.ndarray:
    return covariance[[[0, 1], [1, 2]]]


def gaussian(east: np.ndarray, north: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """A Gaussian of unit peak, at offsets from its centre."""
    form = covariance[2] * east**2 - 2 * covariance[1] * east * north + covariance[0] * north**2
    return np.exp(-0.5 * form / (covariance[0] * covariance[2] - covariance[1] ** 2))


def _window(grid: Grid, position: np.ndarray, reach: np.ndarray) -> tuple[slice, slice]:
    """The rows and columns within `reach` pixels east and north of a position."""
    middle = grid.size // 2 + position * np.array([-1, 1]) / grid.pixel
    first, last = (np.clip(each, 0, grid.size).astype(int) for each in (np.ceil(middle - reach), middle + reach + 1))
    return slice(first[1], last[1]), slice(first[0], last[0])


def _quadrature(sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Offsets and shares of points that stand for a Gaussian along one axis."""
    if sigma > SAMPLED_SIGMA:
        nodes = np.arange(-int(DRAWN_SIGMAS * sigma), int(DRAWN_SIGMAS * sigma) + 1.0)
        shares = np.exp(-0.5 * (nodes / sigma) ** 2)
    else:
        nodes, shares = np.polynomial.hermite_e.hermegauss(NODES if sigma else 1)
        nodes = nodes * sigma
    return nodes, shares / shares.sum()


def windowed_sinc(offset: np.ndarray, radius: int = SINC_RADIUS) -> np.ndarray:
    """The pixels that stand for a point, at some offsets from it."""
    room = 1 - (offset / radius) ** 2
    return np.sinc(offset) * np.i0(SINC_TAPER * np.sqrt(np.maximum(room, 0))) / np.i0(SINC_TAPER) * (room > 0)
