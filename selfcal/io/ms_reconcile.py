"""Bringing the record of a Measurement Set up to date with other programs' work, and taking back selfcal's own."""

from __future__ import annotations

import numpy as np

from selfcal.io.blocks import Selects
from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_checksums import checksums
from selfcal.io.ms_editing import add_column, drop, flush, provide, put, set_mark, store_record
from selfcal.io.ms_marks import ADDED_FLAGS, NO_GAIN, SAVED, SCALE, SCREENED_FLAGS, WEIGHT_COLUMNS
from selfcal.io.ms_table import CLEAR, UNITY
from selfcal.visibilities import Rows


def reconcile(data: MeasurementSet) -> None:
    """Record every change that other programs have made, before FLAG and WEIGHT stop showing what they saw.

    No column of the user's is written. Afterwards the saved weights alone count, until `conclude`.
    """
    columns, record = data.columns, data.columns.record
    facts, names = record.facts, [name for name in data.data_columns() if not data.is_half_written(name)]
    takes = {name: columns.takes(name) for name in names}
    latest, in_data = columns.latest(), columns.tables_in("DATA")
    edited = [name for name in WEIGHT_COLUMNS if name in data.value_types and columns.weights.were_edited(name)]
    if record.inferred:
        _separate_screened_flags(data)
    save_weights(data, edited)
    columns.weights.forget_edits()
    for name in sorted(names, key=lambda name: name == facts.applied):  # the others go by its mask and factors
        if takes[name].flags:
            _record_flags(data, name)
        if takes[name].weights or takes[name].sigma:
            _record_scale(data, name)
    for name, output in facts.outputs.items():
        output.edited |= not data.is_half_written(name) and record.changed(name)
        output.stale |= record.changed(output.source)
    unsummed = {each for name, output in facts.outputs.items() for each in (name, output.source) if record.inferred}
    for name in names:
        if not record.is_untouched(name):
            record.seal(name, checksums(data, name) if name in unsummed else record.checksum(name))
    columns.forget_changes()
    facts.latest, facts.in_data, facts.applied, facts.rewriting = latest, in_data, None, True
    store_record(data)


def conclude(data: MeasurementSet, applied: str | None) -> None:
    """Record that FLAG and WEIGHT are now those of a column, or with None the user's own."""
    record = data.columns.record
    flush(data)
    for name in set(WEIGHT_COLUMNS) & set(data.value_types):
        record.seal(name)
    record.facts.applied, record.facts.rewriting = applied, False
    store_record(data)


def restore(data: MeasurementSet) -> dict[str, int | bool]:
    """Take back every flag that selfcal set, and put back the weights that it scaled."""
    if not data.marked:
        return {"flags_cleared": 0, "weights_restored": False}
    reconcile(data)
    facts, weights = data.columns.record.facts, data.columns.weights
    for rows in data.stored() if SCREENED_FLAGS in data.complete else ():
        if (bad := data.mask(SCREENED_FLAGS, rows)) is not None:
            _leave_out(data, rows, bad & data.cells("FLAG", rows, np.bool_))
    cleared = sum(take_back_flags(data, name) for name in (ADDED_FLAGS, SCREENED_FLAGS))
    saved = facts.saved
    for name in weights.rewritten():
        for rows in data.stored():
            if data.is_filled(name, rows):
                put(data, name, rows, weights.original(name, rows))
    for prefix in (NO_GAIN, *SCALE.values()):
        drop(data, prefix + "DATA")
    facts.saved, facts.lent_spectrum = [], False
    conclude(data, None)
    for name in saved:
        drop(data, SAVED + name)
    return {"flags_cleared": cleared, "weights_restored": bool(saved)}


def take_back_flags(data: MeasurementSet, name: str, selects: Selects | None = None) -> int:
    """Clear the flags that one of selfcal's columns lists, and count them."""
    cleared, listed = 0, False
    for rows in data.stored(selects) if name in data.complete else ():
        if (ours := data.mask(name, rows)) is not None:
            flag, listed = data.cells("FLAG", rows, np.bool_), True
            cleared += int(np.count_nonzero(flag & ours))
            put(data, "FLAG", rows, flag & ~ours)
    if listed:
        flush(data)  # the list may be erased only once FLAG is clean on disk
        for rows in data.stored(selects):
            put(data, name, rows, CLEAR)
        flush(data)
    return cleared


def save_weights(data: MeasurementSet, names: list[str]) -> None:
    """Copy the user's own weights to the columns that keep them. The record is left for the caller to store."""
    weights, facts = data.columns.weights, data.columns.record.facts
    for name in sorted(names, reverse=True):  # a spectrum may go by the saved WEIGHT
        add_column(data, SAVED + name, UNITY.dtype)
        for rows in data.stored():
            if data.is_filled(name, rows):
                put(data, SAVED + name, rows, weights.original(name, rows))
        set_mark(data, SAVED + name, complete=True)
    facts.saved = sorted({*facts.saved, *names})


def _leave_out(data: MeasurementSet, rows: Rows, bad: np.ndarray) -> None:
    """Add bad samples to the masks of selfcal's columns, which are still imaged without them once FLAG is restored."""
    for column in filter(data.columns.record.is_ours, data.data_columns()):
        provide(data, NO_GAIN + column, CLEAR)
        put(data, NO_GAIN + column, rows, bad | data.cells_or(NO_GAIN + column, rows, CLEAR))


def _record_flags(data: MeasurementSet, column: str) -> None:
    for rows in data.stored(lambda rows: np.full(len(rows), data.is_filled(column, rows))):
        if (lacking := data.columns.no_gain(column, rows)) is not None:
            provide(data, NO_GAIN + column, CLEAR)
        if NO_GAIN + column in data.complete:
            put(data, NO_GAIN + column, rows, CLEAR if lacking is None else lacking)


def _record_scale(data: MeasurementSet, column: str) -> None:
    columns = data.columns
    sigma = columns.takes(column).sigma
    needed = {
        "WEIGHT": sigma or bool(columns.record.facts.saved),
        "WEIGHT_SPECTRUM": not sigma and columns.weights.is_scaled("WEIGHT_SPECTRUM"),
    }
    for name, prefix in SCALE.items():
        if not needed[name]:
            drop(data, prefix + column)
            continue
        add_column(data, prefix + column, UNITY.dtype)
        for rows in data.stored():
            scale = columns.scale(column, name, rows)
            put(data, prefix + column, rows, UNITY if scale is None else scale)
        set_mark(data, prefix + column, complete=True)


def _separate_screened_flags(data: MeasurementSet) -> None:
    """A set with no record lists all of selfcal's flags together. Those on corrected samples are of bad data."""
    record = data.columns.record
    column = record.facts.applied
    if ADDED_FLAGS not in data.complete or column is None or not record.is_ours(column):
        return
    source = record.facts.outputs[column].source
    provide(data, SCREENED_FLAGS, CLEAR)
    for rows in data.stored():
        if (added := data.mask(ADDED_FLAGS, rows)) is not None:
            differs = data.cells(column, rows, np.complex64) != data.cells(source, rows, np.complex64)
            bad, known = added & (differs | ~differs.any()), data.mask(SCREENED_FLAGS, rows)
            put(data, SCREENED_FLAGS, rows, bad if known is None else bad | known)
    flush(data)
    for rows in data.stored():
        if (bad := data.mask(SCREENED_FLAGS, rows)) is not None:
            put(data, ADDED_FLAGS, rows, data.cells_or(ADDED_FLAGS, rows, CLEAR) & ~bad)
