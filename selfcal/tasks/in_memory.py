"""Visibilities for a user's script: those of a file, those of a model, and their difference."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from selfcal._paths import PathLike
from selfcal.errors import DataError, UsageError
from selfcal.gains.options import SolveOptions
from selfcal.io.arrays import Visibilities
from selfcal.io.ms import MeasurementSet
from selfcal.options.data import EarlierTables, Reading, Selection
from selfcal.options.declaring import pick, takes
from selfcal.sky.predictor import Predictor
from selfcal.tasks.earlier import earlier_calibration
from selfcal.tasks.models.column import check_model_column
from selfcal.tasks.models.naming import with_model
from selfcal.tasks.models.prediction import sky_for
from selfcal.visibilities import Chunk, parallel_hands
from selfcal.workspace.workspace import Workspace

_OF_ROWS = ("uvw", "time", "antenna1", "antenna2", "field", "scan", "observation")


@takes(EarlierTables, Selection, Reading)
def read(path: PathLike, **options: Any) -> Visibilities:
    """Read the selected rows of a Measurement Set or a UVFITS file into memory, in the file's order.

    Channels and uv ranges that are not selected come flagged. A usable MODEL_DATA becomes the `model`. The selected
    windows must have the same number of channels and the same correlations.
    """
    with Workspace(path, pick(Selection, options), **vars(pick(Reading, options))) as workspace:
        if len(workspace.sources) > 1:
            raise UsageError("read takes one file. Read each, and give the list of results to solve, image or run.")
        calibration = earlier_calibration(pick(EarlierTables, options), workspace, final=True)
        _add_model_column(workspace)
        chunks = workspace.chunks("Reading")
        return _joined((calibration(chunk) if calibration else chunk for chunk in chunks), workspace)


def predict(
    data: Visibilities | PathLike, model: Any, *, primary_beam: Any = "auto", parang: bool = False
) -> Visibilities:
    """Give a copy of some data that holds a model's visibilities. Stokes I alone leaves the cross hands zero.

    `model` and `primary_beam` are as for `solve`. With `parang` they are as feeds see them that turn on the sky.
    """
    data = data if isinstance(data, Visibilities) else read(data)
    (modelled, given), values = with_model(data, model), np.zeros_like(data.data)
    with Workspace(modelled, model_column=given.sky is None) as workspace:
        sky = sky_for(given, workspace, SolveOptions(gaintype="T"), primary_beam, parang)
        hands = list(parallel_hands(data.correlations).values())
        for chunk in workspace.chunks("Predicting"):
            own = Predictor(sky, workspace.metadata.fields).predict(chunk)
            values[chunk.rows.number] = own if own.shape[2] > 1 else own * np.isin(range(values.shape[2]), hands)
    return replace(data, data=values)


def residuals(
    data: Visibilities | PathLike, model: Any, *, primary_beam: Any = "auto", parang: bool = False
) -> Visibilities:
    """Give a copy of some data less what `predict` gives. Zeros, which stand for no data, are flagged."""
    data = data if isinstance(data, Visibilities) else read(data)
    values = data.data - predict(data, model, primary_beam=primary_beam, parang=parang).data
    return replace(data, data=values, flag=data.flag | (data.data == 0), model=None)


def _add_model_column(workspace: Workspace) -> None:
    if isinstance(dataset := workspace.dataset(workspace.sources[0].path), MeasurementSet):
        try:
            workspace.read_model_from(dataset.model_column())
            check_model_column(workspace)
        except DataError:
            workspace.read_model_from(None)


def _joined(parts: Iterable[Chunk], workspace: Workspace) -> Visibilities:
    metadata, _, chunks = workspace.metadata, workspace.timeline, list(parts)
    if len({(chunk.data.shape[1], chunk.correlations) for chunk in chunks}) > 1:
        raise UsageError(
            f"The windows of {workspace.name} differ in their channels or correlations, so one array cannot hold them. "
            "Read each with spw=, and give the list of results to solve, image or run."
        )
    order = np.argsort(np.concatenate([chunk.rows.number for chunk in chunks]), kind="stable")
    place, shape = np.split(np.argsort(order), np.cumsum([len(chunk.rows) for chunk in chunks])), chunks[0].data.shape
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(chunk.rows, name) for chunk in chunks])[order] for name in _OF_ROWS
    }
    arrays["window"] = np.concatenate([np.full(len(chunk.rows), chunk.window) for chunk in chunks])[order]
    for name in ("data", "flag", "weight", *["model"] * (chunks[0].model is not None)):
        values = [getattr(chunk, name) for chunk in chunks]
        arrays[name] = np.empty((len(order), max(each.shape[1] for each in values), shape[2]), values[0].dtype)
        for rows, each in zip(place, values, strict=False):
            arrays[name][rows] = each
    windows = [metadata.windows[index] for index in np.unique(arrays["window"])]
    lines = slice(None) if len(windows) > 1 else 0
    return Visibilities(
        **arrays,
        frequency=np.array([window.frequency for window in windows])[lines],
        channel_width=np.array([window.width for window in windows])[lines],
        frequency_frame=windows[0].frame,
        correlations=chunks[0].correlations,
        antenna_names=metadata.antenna_names,
        antenna_positions=metadata.antenna_positions,
        dish_diameters=metadata.dish_diameters,
        mounts=metadata.mounts or "ALT-AZ",
        feed_angles=metadata.feed_angles or 0.0,
        telescope=metadata.telescope,
        phase_centre=metadata.fields[0] if len(metadata.fields) == 1 else metadata.fields,
    )
