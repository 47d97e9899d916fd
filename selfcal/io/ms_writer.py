"""Writing corrected data, flags and weights to a Measurement Set, in an order that survives being killed.

1. The record takes in what other programs have changed, and the output column is marked as half-written.
2. Flags that an earlier apply added are taken back, and the weights are copied before they first change.
3. Corrected data, weights and the lists of new flags are written.
4. Only when those lists are on disk do the new flags enter FLAG.
5. The record is stored, and the output column is marked as complete.

At every moment the user's flags are FLAG less the listed ones, and the user's weights are in place or in a whole copy.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from selfcal.io.blocks import Selects, samples_per_row
from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_checksums import Checksum, checksums
from selfcal.io.ms_editing import TILE_BYTES, add_column, drop, flush, put, set_mark, store_record
from selfcal.io.ms_marks import ADDED_FLAGS, NO_GAIN, SAVED, SCALE, SCREENED_FLAGS, SPARE_SPECTRUM, SPECTRUM
from selfcal.io.ms_reconcile import conclude, reconcile, save_weights, take_back_flags
from selfcal.io.ms_record import Output
from selfcal.io.ms_table import CLEAR, UNITY
from selfcal.io.room import check_room
from selfcal.visibilities import Rows

log = logging.getLogger("selfcal")

Scales = dict[str, np.ndarray | None]
"""The factors on WEIGHT and on WEIGHT_SPECTRUM."""


@dataclass(frozen=True)
class Correction:
    """What is done to the column `source` to make `column`.

    Attributes
    ----------
    selects
        Marks the rows to correct.
    tables : list of dict
        For the record.
    scales, scales_channels : bool
        Whether the weights change, and whether they do so unlike in the channels of a row.
    flags_failures : bool
        Whether samples without a gain are flagged.
    lines : dict, optional
        Given if the data were screened: by field and window, the channels of lines. The flags of an earlier screening
        are then replaced.
    reweights : bool
        Whether the weights change by the measured noise, and not by the gains alone.
    """

    source: str
    column: str
    selects: Selects
    tables: list[dict[str, Any]]
    scales: bool = False
    scales_channels: bool = False
    flags_failures: bool = True
    lines: dict[tuple[int, int], list[int]] | None = None
    reweights: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows before and after correction, with the `flag` that they were read with.

    The masks of the samples that have `no_gain` or are `bad`, and the `scale` of the weights, broadcast to the data.
    None means that there is none.
    """

    rows: Rows
    raw: np.ndarray
    corrected: np.ndarray
    flag: np.ndarray | None = None
    no_gain: np.ndarray | None = None
    bad: np.ndarray | None = None
    scale: np.ndarray | None = None


class MeasurementSetWriter:
    """Writes one corrected column of a set that is open for writing.

    Rows that are not selected keep an earlier correction of the same source. Without one they are copied, and count
    as having no gain if other rows of their field are corrected.
    """

    def __init__(self, data: MeasurementSet, correction: Correction) -> None:
        self._data, self._correction = data, correction
        source, column, record = correction.source, correction.column, data.columns.record
        check_space(data, column, rescale=correction.scales)
        was_applied = record.facts.applied == column and not record.facts.rewriting
        if data.columns.weights.is_lent(SPECTRUM) and data.columns.weights.were_edited("WEIGHT"):
            was_applied = False  # the spectrum follows the edit in every row
        if column in record.facts.outputs and record.facts.outputs[column].reweighted and correction.lines is None:
            text = "The rows now corrected in %s of %s lose the weights that `run` measured for noisy data."
            log.warning(text, column, data.path.name)
        reconcile(data)
        self._fields, self._to_write = self._survey()
        self._updating = record.is_current(column, source) and not self._to_write.all()
        self._earlier = record.facts.outputs[column] if self._updating else Output(source)
        self._of_source = None if self._updating or record.checksum(source) else Checksum(data)
        self._of_output = Checksum(data, record.checksum(column) if self._updating else None)
        self._new_columns: set[str] = set()
        self._new_flags: set[str] = set()
        add_column(data, column, np.dtype(np.complex64))
        set_mark(data, column, complete=False)
        take_back_flags(data, ADDED_FLAGS, self._rewrites if was_applied else None)
        if correction.lines is not None:
            take_back_flags(data, SCREENED_FLAGS, self._corrects)
        self._prepare_weights()
        for rows in data.stored(lambda rows: self._rewrites(rows) & ~self._corrects(rows)):
            self._copy(rows)
        for rows in () if was_applied else data.stored(lambda rows: ~self._rewrites(rows)):
            self._list_flags(rows, None, data.mask(NO_GAIN + column, rows))
            self._scale_weights(rows, {name: data.columns.weights.scale(column, name, rows) for name in SCALE})

    def write(self, block: Block) -> None:
        """Store a block, with the mask and the factors that it inherits from its source."""
        data, rows, source, column = self._data, block.rows, self._correction.source, self._correction.column
        if self._updating:
            self._of_output.subtract(rows, data.cells(column, rows, np.complex64))
        if self._of_source:
            self._of_source.add(rows, block.raw)
        self._of_output.add(rows, block.corrected)
        put(data, column, rows, block.corrected)
        inherited = data.mask(NO_GAIN + source, rows)
        no_gain = _either(np.logical_or, block.no_gain, inherited)
        self._put_mask(NO_GAIN + column, rows, no_gain)
        self._list_flags(rows, block.flag if inherited is None else None, no_gain, block.bad)
        scales: Scales = {}
        for name, prefix in SCALE.items():
            if prefix + column not in self._scale_columns:
                scales[name] = scales.get("WEIGHT")
                continue
            own = block.scale if block.scale is None or name != "WEIGHT" else block.scale.mean(axis=1, keepdims=True)
            scales[name] = scale = _either(np.multiply, own, data.columns.weights.scale(source, name, rows))
            put(data, prefix + column, rows, UNITY if scale is None else scale)
        self._scale_weights(rows, scales)
        self._to_write[rows.number] = False

    def finish(self) -> None:
        """Set the new flags and declare the column whole."""
        data, correction, record = self._data, self._correction, self._data.columns.record
        source, column = correction.source, correction.column
        for name in self._new_columns:
            set_mark(data, name, complete=True)
        flush(data)
        for name in self._new_flags:
            for rows in data.stored(self._corrects if name == SCREENED_FLAGS else None):
                if (ours := data.mask(name, rows)) is not None:
                    put(data, "FLAG", rows, data.cells("FLAG", rows, np.bool_) | ours)
        flush(data)
        of_source = self._of_source.totals if self._of_source else record.checksum(source) or checksums(data, source)
        record.seal(source, of_source)
        record.seal(column, self._of_output.totals)
        for output in record.facts.outputs.values():
            output.stale |= output.source == column
        tables = correction.tables if not self._updating or self._earlier.tables == correction.tables else None
        fields, reweighted = sorted({*self._fields, *self._earlier.fields}), correction.reweights
        record.facts.outputs[column] = Output(source, tables, fields, reweighted=reweighted or self._earlier.reweighted)
        record.facts.latest = column
        lines = record.facts.lines | {f"{key[0]}:{key[1]}": each for key, each in (correction.lines or {}).items()}
        record.facts.lines = {key: each for key, each in lines.items() if each}
        conclude(data, column)
        set_mark(data, column, complete=True, samples=[seals[column].sample for seals in record.seals])
        data.storage.show_columns(data.columns.weights.rewritten())

    def _survey(self) -> tuple[list[int], np.ndarray]:
        """List the fields that have rows to correct, and mark those rows."""
        fields, marked = set(), np.zeros(self._data.table.nrows(), dtype=bool)
        for rows in self._data.stored(self._corrects):
            fields.update(np.unique(rows.field).tolist())
            marked[rows.number] = True
        return sorted(fields), marked

    def _corrects(self, rows: Rows) -> np.ndarray:
        return self._correction.selects(rows) & self._data.includes(rows)

    def _rewrites(self, rows: Rows) -> np.ndarray:
        if not self._updating:
            return np.ones(len(rows), dtype=bool)
        return self._corrects(rows) | np.isin(rows.field, list(set(self._fields) - set(self._earlier.fields)))

    def _prepare_weights(self) -> None:
        """Choose the columns for the factors on the weights, and save the weights if they are about to be scaled."""
        data, correction, weights = self._data, self._correction, self._data.columns.weights
        spectral = correction.scales_channels and (correction.reweights or SPECTRUM in data.value_types)
        self._scale_columns = []
        for (name, prefix), needed in zip(SCALE.items(), (correction.scales, spectral), strict=True):
            own = prefix + correction.column
            if not (needed or (self._updating and own in data.complete) or prefix + correction.source in data.complete):
                drop(data, own)
                continue
            self._scale_columns.append(own)
            if own not in data.complete:
                self._start_column(own, UNITY)
                for rows in data.stored(lambda rows: ~self._rewrites(rows)):
                    scale = weights.scale(correction.column, name, rows)
                    put(data, own, rows, UNITY if scale is None else scale)
        if self._scale_columns:
            save_weights(data, [name for name in weights.writable() if name not in weights.rewritten()])
            store_record(data)
            if data.is_compressed("WEIGHT_SPECTRUM"):
                text = "Dysco's weights cannot be rewritten, so other programs will not see selfcal's in %s."
                log.warning(text, data.path.name)

    def _start_column(self, name: str, like: np.ndarray) -> None:
        add_column(self._data, name, like.dtype)
        self._new_columns.add(name)

    def _put_mask(self, name: str, rows: Rows, mask: np.ndarray | None) -> None:
        """Write a mask. Its column is made when first needed, and cleared in the rows that are not still to come."""
        data = self._data
        if name not in data.complete | self._new_columns:
            if mask is None:
                return
            self._start_column(name, CLEAR)
            for others in data.stored(lambda others: ~self._to_write[others.number]):
                put(data, name, others, CLEAR)
        put(data, name, rows, CLEAR if mask is None else mask)

    def _copy(self, rows: Rows) -> None:
        raw = self._data.cells(self._correction.source, rows, np.complex64)
        lacking = np.isin(rows.field, self._fields) & self._correction.flags_failures
        self.write(Block(rows, raw, raw, no_gain=lacking[:, None, None] if lacking.any() else None))

    def _list_flags(
        self, rows: Rows, flag: np.ndarray | None, no_gain: np.ndarray | None, bad: np.ndarray | None = None
    ) -> None:
        """List the flags that `finish` is to set. `flag` has those that are set, if they are at hand."""
        data = self._data
        for name, mask in ((SCREENED_FLAGS, bad), (ADDED_FLAGS, no_gain)):
            if mask is not None:
                flag = data.cells("FLAG", rows, np.bool_) if flag is None else flag
                if not (included := data.includes(rows)).all():
                    mask = mask & included[:, None, None]
                mask, flag = mask & ~flag, mask | flag
                self._new_flags.add(name)
            if mask is not None or name in self._new_columns:
                self._put_mask(name, rows, mask)

    def _scale_weights(self, rows: Rows, scales: Scales) -> None:
        data = self._data
        for name in data.columns.weights.rewritten():
            if data.is_filled(name, rows):
                original, scale = data.columns.weights.original(name, rows), scales[name]
                put(data, name, rows, original if scale is None else original * scale)


def check_space(data: MeasurementSet, column: str, *, rescale: bool, lending: bool = False) -> None:
    """Refuse to start if the new columns would not fit on the disk. With `lending`, a spectrum is among them."""
    new = {ADDED_FLAGS: 1 / 8, NO_GAIN + column: 1 / 8, column: 8.0}
    if lending:
        new |= {SPARE_SPECTRUM: 4.0, SCALE[SPECTRUM] + column: 4.0}
    elif rescale and SPECTRUM in data.value_types:
        new |= {SAVED + SPECTRUM: 4.0 * (not data.columns.weights.is_lent(SPECTRUM)), SCALE[SPECTRUM] + column: 4.0}
    sample = sum(size for name, size in new.items() if name not in data.complete)
    samples = sum(len(rows) * samples_per_row(data, rows.setup) for rows in data.stored())
    check_room(data.path / column, int(sample * samples) + len(new) * TILE_BYTES)


def _either(combine: np.ufunc, one: np.ndarray | None, other: np.ndarray | None) -> np.ndarray | None:
    return one if other is None else other if one is None else combine(one, other)
