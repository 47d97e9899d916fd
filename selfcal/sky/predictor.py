"""The model visibilities of a chunk, whatever kind the model is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from selfcal.visibilities import Chunk, Field, SkyModel


@dataclass(frozen=True, eq=False)
class Predictor:
    """Predicts a point, components or pixels; a `model` of None is the model column, which chunks already carry."""

    model: SkyModel | None
    fields: tuple[Field, ...]

    def predict(self, chunk: Chunk) -> np.ndarray:
        """Give (row, channel, correlation or 1) complex64. The rows may be of several fields."""
        if self.model is None:
            assert chunk.model is not None
            return chunk.model
        rows = chunk.rows
        if (rows.field == rows.field[0]).all():
            values = self.model.predict(rows.uvw, chunk.frequency, self.fields[rows.field[0]])
            return np.ascontiguousarray(values, np.complex64)[:, :, None]
        values = np.empty(chunk.data.shape[:2], dtype=np.complex64)
        for field in np.unique(rows.field):
            own = rows.field == field
            values[own] = self.model.predict(rows.uvw[own], chunk.frequency, self.fields[field])
        return values[:, :, None]

    def __call__(self, chunk: Chunk) -> Chunk:
        """Give the chunk with its model."""
        return replace(chunk, model=self.predict(chunk))
