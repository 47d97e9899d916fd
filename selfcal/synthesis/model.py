"""An image as a sky model."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from typing import Any

import numpy as np

import imaging
from selfcal.errors import DataError
from selfcal.gains.identity import same_field
from selfcal.visibilities import Field

REMEMBERED_MODELS = 2  # the model on trial, and the one to fall back on


class Predictions:
    """The latest models' visibilities, for as long as the UVW arrays that they belong to exist.

    A round of self-calibration needs one model's visibilities several times. Data held in memory present the same
    arrays each time and so are predicted once; streamed data leave nothing behind. Nothing is pickled.
    """

    def __init__(self) -> None:
        self._entries: dict[tuple[int, bytes], list[tuple[ImageModel, float, np.ndarray]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictions, ()

    def find(self, model: ImageModel, uvw: np.ndarray, frequency: np.ndarray) -> np.ndarray | None:
        entries = self._entries.get((id(uvw), frequency.tobytes()), ())
        return next((vis for known, check, vis in entries if known is model and check == uvw.sum()), None)

    def add(self, model: ImageModel, uvw: np.ndarray, frequency: np.ndarray, vis: np.ndarray) -> None:
        key = id(uvw), frequency.tobytes()
        if key not in self._entries:
            weakref.finalize(uvw, self._entries.pop, key, None)
        self._entries[key] = [(model, uvw.sum(), vis), *self._entries.get(key, ())][:REMEMBERED_MODELS]


@dataclass(frozen=True, eq=False)
class ImageModel:
    """Stokes I on the pixels of a grid: ``pixels + slope (frequency / reference_frequency - 1)``.

    It can be given wherever a model is wanted. Its arrays must not be changed: `with_pixels` makes another model.

    Attributes
    ----------
    grid : imaging.Grid
    field : Field
        The phase centre, which is the centre of the grid.
    pixels : (size, size) float
        Jy/pixel, indexed [y, x] with north up and east to the left.
    slope : (size, size) float, optional
        Jy/pixel: the flux times its spectral index.
    reference_frequency : float
        Hz.
    """

    grid: imaging.Grid
    field: Field
    pixels: np.ndarray
    slope: np.ndarray | None = None
    reference_frequency: float = 1.0
    threads: int = attribute(default=1, repr=False)
    _predictions: Predictions = attribute(default_factory=Predictions, repr=False)

    @property
    def flux(self) -> float:
        """Total Jy at the reference frequency."""
        return float(self.pixels.sum(dtype=np.float64))

    def with_pixels(self, pixels: np.ndarray, slope: np.ndarray | None = None) -> ImageModel:
        """Give another model on the same grid."""
        return replace(self, pixels=pixels, slope=slope)

    def scaled(self, factor: float) -> ImageModel:
        """Give the model with every flux multiplied."""
        return self.with_pixels(self.pixels * factor, None if self.slope is None else self.slope * factor)

    def predict(self, uvw: np.ndarray, frequency: np.ndarray, field: Field) -> np.ndarray:
        """Give Stokes I as (row, channel) complex64, for UVW in metres, Hz in any order and a phase centre."""
        return self.predict_blocks([np.asarray(uvw)], np.asarray(frequency), field)

    def predict_blocks(self, blocks: Sequence[np.ndarray], frequency: np.ndarray, field: Field) -> np.ndarray:
        """Predict several arrays of UVW, joined along the rows, with one transform."""
        if not same_field(field, self.field):
            raise DataError(
                f"The model is an image of field {self.field.name}, and field {field.name} has another phase centre. "
                "Choose the field with --field."
            )
        known = [self._predictions.find(self, uvw, frequency) for uvw in blocks]
        if (found := [vis for vis in known if vis is not None]) and len(found) == len(blocks):
            return np.concatenate(found)
        block = np.nan_to_num(np.concatenate(blocks), copy=False, posinf=0, neginf=0), frequency
        vis = imaging.predict(self.grid, self.pixels, *block, threads=self.threads)
        if self.slope is not None:
            offset = (frequency / self.reference_frequency - 1).astype(np.float32)
            vis += imaging.predict(self.grid, self.slope, *block, threads=self.threads) * offset
        for uvw, part in zip(
            blocks, np.split(vis, np.cumsum([len(uvw) for uvw in blocks[:-1]], dtype=int)), strict=True
        ):
            self._predictions.add(self, uvw, frequency, part.copy())
        return vis
