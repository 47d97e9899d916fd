"""The model visibilities of a chunk, whatever kind the model is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from selfcal.visibilities import Chunk, Field, Rows, SkyModel


def threads_for(model: SkyModel | None, threads: int) -> int:
    """Give how many of some threads may predict at once. A user's own model is never called from two."""
    return threads if model is None or getattr(model, "_thread_safe", False) else 1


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
            return np.ascontiguousarray(self._of_one_field(rows, chunk.frequency), np.complex64)[:, :, None]
        values = np.empty(chunk.data.shape[:2], dtype=np.complex64)
        for field in np.unique(rows.field):
            own = rows.field == field
            values[own] = self._of_one_field(rows[own], chunk.frequency)
        return values[:, :, None]

    def _of_one_field(self, rows: Rows, frequency: np.ndarray) -> np.ndarray:
        assert self.model is not None
        if hasattr(self.model, "predict_rows"):  # it is seen through each baseline's own beam
            return self.model.predict_rows(rows, frequency, self.fields[rows.field[0]])
        return self.model.predict(rows.uvw, frequency, self.fields[rows.field[0]])

    def __call__(self, chunk: Chunk) -> Chunk:
        """Give the chunk with its model."""
        return replace(chunk, model=self.predict(chunk))
