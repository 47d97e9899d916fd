"""The polarised sky: the parts of the Stokes I model, each with a fractional Q, U and V of its own."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from imaging.components import CleanComponents
from imaging.grid import Grid
from imaging.gridding import directions
from imaging.sources import Sources
from imaging.spectra import evaluate
from selfcal.polarisation.averages import Averages
from selfcal.sky.components import Components
from selfcal.sky.imaged import ImagedSky
from selfcal.sky.pixels import Image
from selfcal.sky.placed import Placed
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.mosaic_model import MosaicModel
from selfcal.synthesis.parts import Parts
from selfcal.visibilities import Field, SkyModel

MOST_PARTS = 300
COVERED = 0.98  # of the pixels' flux: the nodes are spaced so widely that those which are kept hold this
WIDEST = 16  # pixels between nodes
ALIKE = 2.0  # the fractions are alike over this many fringes, or spacings of the nodes
_BLOCK = 2**21


@dataclass(frozen=True, eq=False)
class SkyParts:
    """A model's compact sources, and its pixels shared out linearly among the nodes of a lattice.

    Attributes
    ----------
    shares : (pixel, node) sparse
    nodes : (node, 2) int
        Pixels east and north.
    """

    model: ImageModel
    sources: Sources
    pixels: CleanComponents
    shares: sparse.csr_array
    nodes: np.ndarray
    spacing: int
    fringe: float

    @classmethod
    def of(cls, model: ImageModel, fringe: float) -> SkyParts:
        """`fringe` is the finest, in radians."""
        grid, sources = model.grid, model.sources
        compact = ~sources.inside(grid) | (sources.covariance[:, ::2].sum(axis=1) < (fringe / 3) ** 2)
        rest = model._of(replace(model._parts, sources=sources[~compact]))
        pixels = CleanComponents.of_planes(rest.planes)
        pixels = pixels[np.abs(pixels.flux[:, 0]) > 1e-6 * np.abs(pixels.flux[:, 0]).max(initial=0)]
        spacing, flux = min(max(round(fringe / grid.pixel / 2), 1), WIDEST), np.abs(pixels.flux[:, 0])
        while True:
            shares, nodes = _tents(pixels.offsets, spacing)
            kept = np.argsort(-(held := flux @ shares), kind="stable")[: MOST_PARTS - compact.sum()]
            kept = kept[held[kept] > 1e-4 * held.max(initial=0)]
            if spacing == WIDEST or held[kept].sum() >= COVERED * flux.sum():
                return cls(model, sources[compact], pixels, shares[:, kept], nodes[kept], spacing, fringe)
            spacing = min(math.ceil(1.2 * spacing), WIDEST)

    def __len__(self) -> int:
        return len(self.sources) + len(self.nodes)

    @cached_property
    def position(self) -> np.ndarray:
        """Direction cosines, (part, 2)."""
        return np.vstack([self.sources.position, self.nodes * self.model.grid.pixel])

    @cached_property
    def flux(self) -> np.ndarray:
        """Of each part, in Jy."""
        return np.r_[self.sources.flux[:, 0], self.pixels.flux[:, 0] @ self.shares]

    @property
    def correlation(self) -> np.ndarray:
        """Of the parts' fractional polarisations, before any data."""
        length = ALIKE * max(self.fringe, self.spacing * self.model.grid.pixel)
        apart = np.linalg.norm(self.position[:, None] - self.position, axis=2)
        return 0.95 * np.exp(-apart / length) + 0.05 * np.eye(len(self))

    def visibilities(self, data: Averages) -> np.ndarray:
        """Give those of each part, (sample, part), smeared as the averages are."""
        values, offset = (
            np.empty((len(data), len(self)), np.complex64),
            data.frequency / self.model.reference_frequency - 1,
        )
        direction, side = directions(*self.position.T).T, np.arange(1 - self.spacing, self.spacing)
        stamps, count = self._stamps(float(offset.mean())), len(self.sources)
        for start in range(0, len(data), step := _BLOCK // max(len(self), len(side) ** 2)):
            rows = slice(start, start + step)
            uvw, own = data.uvw[rows], values[rows]
            east, north = (_phasor(np.outer(each * self.model.grid.pixel, side)) for each in uvw[:, :2].T)
            fringes = (east[:, :, None] * north[:, None]).reshape(len(uvw), -1)
            own[:, count:] = np.ascontiguousarray(fringes.real) @ stamps + 1j * (
                np.ascontiguousarray(fringes.imag) @ stamps
            )
            squares = uvw[:, [0, 0, 1]] * uvw[:, [0, 1, 1]] * [1, 2, 1]
            own[:, :count] = evaluate(self.sources.flux, offset[rows]).T * np.exp(
                -2 * np.pi**2 * squares @ self.sources.covariance.T
            )
            turns = uvw @ direction
            smearing = (
                (turns * data.width[rows, None]).astype(np.float32),
                (data.span[rows] @ direction).astype(np.float32),
            )
            own *= _phasor(turns) * (np.sinc(smearing[0]) * np.sinc(smearing[1]))
        return values

    def scaled(self, fractions: np.ndarray) -> ImageModel:
        """Give the model with each part times a fraction."""
        own, of_nodes = np.split(fractions[: len(self)], [len(self.sources)])
        sources = replace(self.sources, flux=self.sources.flux * own[:, None])
        pixels = self.pixels.with_flux(self.pixels.flux * (self.shares @ of_nodes)[:, None])
        return ImageModel.blank(
            self.model.grid, self.model.field, self.model.reference_frequency, self.model.threads
        )._of(Parts(pixels[pixels.flux[:, 0] != 0], sources))

    def _stamps(self, offset: float) -> np.ndarray:
        """The flux of each node on the pixels about it, (east and north, node)."""
        shares, side = self.shares.tocoo(), 2 * self.spacing - 1
        east, north = (self.pixels.offsets[shares.row] - self.nodes[shares.col] + self.spacing - 1).T
        stamps = np.zeros((side**2, len(self.nodes)), np.float32)
        stamps[east * side + north, shares.col] = (
            shares.data * evaluate(self.pixels.flux, np.array([offset]))[shares.row, 0]
        )
        return stamps


def as_image_model(sky: SkyModel | None, field: Field, frequency: float, fringe: float) -> ImageModel | None:
    """Give a model in a form that can be taken apart, if it is of one pointing. It need not be whole or exact."""
    if isinstance(sky, ImageModel):
        return None if isinstance(sky, MosaicModel) else sky
    if isinstance(sky, Placed) and (sky.follows or sky.distance(field) < fringe / 100):
        sky = sky.model
    if isinstance(sky, ImagedSky):
        return ImageModel.blank(sky.grid, field, sky.frequency)._of(Parts(sky.components, sky.sources))
    if isinstance(sky, Image):
        return ImageModel.blank(sky.grid, field, frequency).with_pixels(sky.pixels)
    if not isinstance(sky, Components) or len(sky) < 2:
        return None
    (direction, axes), flux = sky._geometry(field), sky.flux_at(np.array([frequency])).reshape(-1, 1)
    covariance = (axes[:, :, [0, 0, 1]] * axes[:, :, [0, 1, 1]]).sum(axis=1)
    sources = Sources(direction[:, :2], covariance, flux, np.ones(len(sky), int))
    brightest, grid = np.argsort(-np.abs(flux[:, 0]))[: MOST_PARTS // 2], Grid(256, min(fringe / 4, 1e-3))
    return ImageModel.blank(grid, field, frequency)._of(Parts(CleanComponents.none(grid.size), sources[brightest]))


def _tents(offsets: np.ndarray, spacing: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Share each pixel among the four nodes about it."""
    corners = offsets[:, None] // spacing + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    shares = (1 - np.abs(offsets[:, None] / spacing - corners)).prod(axis=2)
    pixel, corner = np.nonzero(shares > 1e-9)
    codes, node = np.unique(corners[pixel, corner] @ [1, 1j], return_inverse=True)
    nodes = spacing * np.column_stack([codes.real, codes.imag]).astype(int)
    return sparse.csr_array((shares[pixel, corner], (pixel, node)), (len(offsets), len(nodes))), nodes


def _phasor(turns: np.ndarray) -> np.ndarray:
    phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(phase) + 1j * np.sin(phase)
