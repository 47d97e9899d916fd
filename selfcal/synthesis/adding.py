"""Imaging data with some sky added to them, or taken out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from selfcal.gains.correction import Calibration
from selfcal.visibilities import Chunk, Field, SkyModel, parallel_hands


def adding(calibration: Calibration | None, models: Sequence[SkyModel], centre: Field) -> Calibration:
    """Give what an imager takes for a calibration: it applies one, and then adds some models to the data."""
    return cast("Calibration", partial(_added, calibration, models, centre))


def of_parallel_hands(model: SkyModel, chunk: Chunk, centre: Field) -> np.ndarray:
    """Predict a chunk of one field, with nothing in the cross hands."""
    parallel = np.isin(np.arange(len(chunk.correlations)), list(parallel_hands(chunk.correlations).values()))
    return model.predict(chunk.rows.uvw, chunk.frequency, centre)[:, :, None] * parallel


def _added(calibration: Calibration | None, models: Sequence[SkyModel], centre: Field, chunk: Chunk) -> Chunk:
    chunk = replace(chunk, flag=~chunk.usable())  # a zero that stands for no data would not stay one
    chunk = calibration(chunk) if calibration else chunk
    return replace(chunk, data=sum((of_parallel_hands(each, chunk, centre) for each in models), chunk.data))
