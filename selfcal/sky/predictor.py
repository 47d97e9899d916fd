"""The model visibilities of a chunk, whatever kind the model is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from selfcal import feeds
from selfcal.visibilities import Chunk, Field, Rows, SkyModel, receptors


def threads_for(model: SkyModel | None, threads: int) -> int:
    """Give how many of some threads may predict at once. A user's own model is never called from two."""
    return threads if model is None or getattr(model, "_thread_safe", False) else 1


def predict_rows(model: SkyModel, rows: Rows, frequency: np.ndarray, field: Field) -> np.ndarray:
    """Predict rows of one field, as (row, channel), through each baseline's own beam if the model has beams."""
    if hasattr(model, "predict_rows"):
        return model.predict_rows(rows, frequency, field)
    return model.predict(rows.uvw, frequency, field)


@dataclass(frozen=True, eq=False)
class PolarisedSky:
    """Skies of Stokes I, and of any of Q, U and V by name. With `angles`, it is seen by feeds that turn."""

    intensity: SkyModel
    others: dict[str, SkyModel]
    angles: feeds.FeedAngles | None = None

    def predict(self, uvw: np.ndarray, frequency: np.ndarray, field: Field) -> np.ndarray:
        """Give Stokes I as (row, channel) complex64, for UVW in metres, Hz in any order and a phase centre."""
        return self.intensity.predict(uvw, frequency, field)

    def predict_rows(self, rows: Rows, frequency: np.ndarray, field: Field) -> np.ndarray:
        return predict_rows(self.intensity, rows, frequency, field)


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
        values = self._of_all_fields(self.model, chunk)
        return self._polarised(self.model, chunk, values) if isinstance(self.model, PolarisedSky) else values

    def _polarised(self, sky: PolarisedSky, chunk: Chunk, intensity: np.ndarray) -> np.ndarray:
        rows, kind = chunk.rows, next((kind for kind in feeds.PAULI if chunk.correlations[0][0] in kind), None)
        if kind is None:
            return intensity
        values = intensity[..., None] * np.eye(2, dtype=np.complex64)
        for name, model in sky.others.items():
            values += self._of_all_fields(model, chunk)[..., None] * feeds.PAULI[kind]["QUV".index(name)].astype(
                np.complex64
            )
        if sky.angles is not None:
            stamps, stamp = np.unique(rows.time + 1j * rows.field, return_inverse=True)
            turn = feeds.turning(sky.angles(stamps.real, stamps.imag.astype(int)), kind).astype(np.complex64)
            values = feeds.between(turn[stamp, rows.antenna1, None], values, turn[stamp, rows.antenna2, None])
        return np.ascontiguousarray(values[..., *receptors(chunk.correlations).T])

    def _of_all_fields(self, model: SkyModel, chunk: Chunk) -> np.ndarray:
        rows, frequency = chunk.rows, chunk.frequency
        if (rows.field == rows.field[0]).all():
            values = predict_rows(model, rows, frequency, self.fields[rows.field[0]])
            return np.ascontiguousarray(values, np.complex64)[:, :, None]
        values = np.empty(chunk.data.shape[:2], dtype=np.complex64)
        for field in np.unique(rows.field):
            own = rows.field == field
            values[own] = predict_rows(model, rows[own], frequency, self.fields[field])
        return values[:, :, None]

    def __call__(self, chunk: Chunk) -> Chunk:
        """Give the chunk with its model."""
        return replace(chunk, model=self.predict(chunk))
