"""Which part of a model is resolved emission, for the joint fit to take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

import imaging
from selfcal.synthesis import ImageModel

BRIDGE = 3.0  # beams: emission this near other emission is one island
COMPANION = 0.03  # of the main island's flux: a fainter one is left to CLEAN
ROOM, MARGIN, LEAST_REACH = 1.5, 6.0, 14.0  # a patch reaches this times its emission, plus beams, and at least beams
EXTENDED = 2.5  # beams of flux: no artefact of a compact source has so much
UNEXPLAINED = 0.1  # an island is complex if CLEAN's components in it hold this share of the model


@dataclass(frozen=True, eq=False)
class Region:
    """A box about `centre`, which reaches `half` either way. Both are direction cosines east and north.

    `core`, (2, 2), has the least and the greatest of the emission. Fitted sources beyond that are its neighbours.
    """

    centre: np.ndarray
    half: np.ndarray
    core: np.ndarray

    def holds(self, position: np.ndarray) -> np.ndarray:
        """Mark the positions, (any, 2), that lie in it."""
        return (np.abs(position - self.centre) <= self.half).all(axis=-1)

    def room_in(self, mask: np.ndarray, grid: imaging.Grid) -> Callable[[np.ndarray], np.ndarray]:
        """Give the radians from any offsets from the centre to the edge of a mask, which are 0 outside it."""
        from scipy import ndimage

        distance = np.asarray(ndimage.distance_transform_edt(np.pad(mask, 1))) * grid.pixel

        def room(offset: np.ndarray) -> np.ndarray:
            pixel = np.rint((offset + self.centre) / grid.pixel * [-1, 1]).astype(int) + grid.size // 2 + 1
            x, y = np.moveaxis(pixel.clip(0, grid.size + 1), -1, 0)
            return distance[y, x]

        return room

    def outside(self, model: ImageModel) -> ImageModel:
        """Give the part of a model that is centred outside."""
        components, sources = model._parts.components, model.sources
        components = components[~self.holds(components.offsets * model.grid.pixel)]
        apart = ((sources.position < self.core[0]) | (sources.position > self.core[1])).any(axis=1)
        sources = sources[apart | ~self.holds(sources.position)]
        return model._of(replace(model._parts, components=components, sources=sources))


@dataclass(frozen=True, eq=False)
class Emission:
    """The island with the most flux that is not in points, and its companions.

    Attributes
    ----------
    corners : (2, 2) float
        The least and the greatest direction cosines.
    beam : float
        The major axis in radians.
    is_extended : bool
        Whether it is several beams in area.
    is_complex : bool
        Whether it is more than a few Gaussians.
    """

    corners: np.ndarray
    beam: float
    is_extended: bool
    is_complex: bool

    @property
    def padded(self) -> np.ndarray:
        return self.corners + BRIDGE * self.beam * np.array([[-1], [1]])

    def fits_in(self, region: Region) -> bool:
        return bool(region.holds(self.padded).all())

    def region(self, grid: imaging.Grid, reach: float) -> Region:
        """Give a box with room for what is too faint to have shown yet, within the image and `reach` of its centre."""
        centre = self.corners.mean(axis=0)
        half = np.clip(ROOM * (self.corners[1] - centre) + MARGIN * self.beam, LEAST_REACH * self.beam, None)
        low, high = np.clip(centre + np.minimum(half, reach) * [[-1], [1]], -grid.width / 2, grid.width / 2)
        return Region((low + high) / 2, (high - low) / 2, self.padded)


def find_emission(model: ImageModel, beam: imaging.Beam, depth: float, reach: float = 0.0) -> Emission | None:
    """Look where a model exceeds a share `depth` of its peak. Companions are taken in as far as `reach` allows."""
    from scipy import ndimage

    grid, components = model.grid, model._parts.components
    restored = imaging.restore(grid, model.pixels, beam)
    if not (bright := restored > max(depth * restored.max(), 0)).any():
        return None
    labels, count = ndimage.label(ndimage.maximum_filter(bright, 2 * int(BRIDGE * beam.major / grid.pixel / 2) + 1))
    windows, own, peak = ndimage.find_objects(labels * bright), labels[labels > 0], np.zeros(count + 1)
    flux = np.bincount(own, model.pixels[labels > 0], count + 1)
    np.maximum.at(peak, labels[bright], restored[bright])
    cleaned = np.bincount(labels.ravel()[components.pixel], model._parts.component_flux[:, 0], count + 1)
    main, *others = (1 + np.argsort(-np.maximum(flux - peak, cleaned)[1:], kind="stable")).tolist()

    def corners(island: int) -> np.ndarray:
        (y, x), middle = windows[island - 1], grid.size // 2
        return grid.pixel * np.array([[middle + 1 - x.stop, y.start - middle], [middle - x.start, y.stop - 1 - middle]])

    box = corners(main)
    for island in (each for each in others if cleaned[each] > max(COMPANION * flux[main], flux[each] / 2)):
        both = np.vstack([box, corners(island)])
        if ROOM * np.ptp(both, axis=0).max() < 2 * reach:
            box = np.array([both.min(axis=0), both.max(axis=0)])
    extended, is_complex = flux[main] > EXTENDED * peak[main], cleaned[main] > UNEXPLAINED * model.flux
    return Emission(box, beam.major, bool(extended), bool(is_complex))
