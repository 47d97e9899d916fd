"""A MODEL_DATA column that is no model: CASA's placeholder, or one that CASA itself would not use."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from selfcal._words import listed
from selfcal.errors import DataError
from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_marks import UNIT_POINT
from selfcal.visibilities import Columns, Rows, parallel_hands
from selfcal.workspace.partition import Source
from selfcal.workspace.selection import Filter
from selfcal.workspace.workspace import Workspace

_SAMPLED_ROWS = 4096


def check_model_column(workspace: Workspace) -> None:
    """Refuse the column if CASA has another model for a selected field, or no model was predicted for some data."""
    for source in workspace.sources:
        if not isinstance(dataset := workspace.dataset(source.path), MeasurementSet):
            continue
        virtual = dataset.fields_with_virtual_model()
        if names := [
            field.name or str(index)
            for index, field in enumerate(source.metadata.fields)
            if index in virtual and source.fields[index] in workspace.timeline.field
        ]:
            raise DataError(
                f"{source.path.name} has a CASA virtual model of {listed(names)}, which overrides MODEL_DATA and "
                "cannot be read. Predict it with usescratch=True, or remove it with delmod(otf=True)."
            )
        meant = UNIT_POINT in dataset.table.colkeywordnames("MODEL_DATA")
        if not meant and (place := next(_placeholders(dataset, source, workspace.filter), None)):
            raise DataError(
                f"MODEL_DATA of {source.path.name} is CASA's placeholder of exactly 1 Jy in {place}. Predict a model "
                "into it, select other data, or give --model point or point:1Jy if that is meant."
            )


def _placeholders(dataset: MeasurementSet, source: Source, chosen: Filter) -> Iterator[str]:
    """Name the places that hold the placeholder, judged from one row of each scan and of each window of a field."""
    seen: set[tuple[int, int]] = set()
    for rows in dataset.sample(_SAMPLED_ROWS):
        window, hands = source.window(rows), parallel_hands(source.metadata.setups[rows.setup].correlations)
        rows = rows[chosen.rows(source.renumber(rows), window) & (rows.antenna1 != rows.antenna2)]
        if not (hands and len(rows) and dataset.is_filled("MODEL_DATA", rows)):
            continue
        cells = np.flatnonzero(chosen.channels[window])[:, None], list(hands.values())
        length, longest, fields = np.nan_to_num(np.hypot(*rows.uvw[:, :2].T)), [], set()
        for field, scan in sorted(set(zip(rows.field.tolist(), rows.scan.tolist(), strict=True))):
            if (field, scan) not in seen or field not in fields:
                longest.append(int(np.where((rows.field == field) & (rows.scan == scan), length, -1).argmax()))
            seen.add((field, scan))
            fields.add(field)
        if (dataset.cells("MODEL_DATA", rows[np.sort(longest)], np.complex64)[:, *cells] == 1).any():
            for field, scan in _unit_scans(dataset, source.columns, rows, cells):
                yield f"field {source.metadata.fields[field].name or field}, scan {scan}, window {window}"


def _unit_scans(
    dataset: MeasurementSet, columns: Columns, rows: Rows, cells: tuple[np.ndarray, list[int]]
) -> Iterator[tuple[int, int]]:
    """Give the fields and scans in which all the unflagged samples of two channels, or of the only one, are 1.

    A true spectrum can pass through 1 Jy in one channel, and CASA predicts nothing for flagged samples.
    """
    for field, scan in sorted(set(zip(rows.field.tolist(), rows.scan.tolist(), strict=True))):
        own = rows[(rows.field == field) & (rows.scan == scan)]
        chunk = dataset.read(own, columns)
        assert chunk.model is not None
        unit, flag = chunk.model[:, *cells] == 1, chunk.flag[:, *cells]
        used = ~flag.all(axis=(0, 2))
        if used.any() and ((unit | flag).all(axis=(0, 2)) & used).sum() >= min(2, used.sum()):
            yield field, scan
