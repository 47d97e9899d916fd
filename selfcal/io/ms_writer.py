"""Writing corrected data, flags and weights to a Measurement Set, in an order that survives being killed.

1. The output column is marked as half-written.
2. Flags that an earlier apply added are taken back, and the weights are copied before they first change.
3. Corrected data, weights and the record of new flags are written.
4. Only when that record is on disk do the new flags enter FLAG.
5. The output column is marked as complete.

At every moment the user's flags are ``FLAG & ~ADDED_FLAGS``, and the user's weights are in place or in a whole copy.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from selfcal._files import write_error
from selfcal.io.journal import discard, flush, recover
from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_index import IndexPages
from selfcal.io.ms_marks import ADDED_FLAGS, INPUTS, KEYWORD, SAVED_PREFIX, WEIGHT_COLUMNS, State, fingerprint, mark
from selfcal.io.ms_storage import member_paths
from selfcal.io.reading import blocks, samples_per_row
from selfcal.io.room import check_room, require_free, reserved
from selfcal.io.tables import casacore
from selfcal.visibilities import Chunk, Rows

log = logging.getLogger("selfcal")

_TILE_BYTES = 2**20
_RESERVE_BYTES = 8 * _TILE_BYTES


@contextmanager
def writing(path: Path, pages: IndexPages | None = None) -> Iterator[MeasurementSet]:
    """Open a set for writing, and explain any failure to write it."""
    try:
        for folder in (path, *member_paths(path)):
            recover(folder, "table.info")  # a set opens without it, but is no longer known for a Measurement Set
        with closing(MeasurementSet(path, write=True, pages=pages)) as data:
            folders = [Path(member.name()) for member in data.storage.members]
            # If another program fills the disk, giving up the reserve lets the table close.
            with reserved(folders[0], _RESERVE_BYTES):
                _flush(data)
                try:
                    yield data
                except RuntimeError:
                    require_free(folders[0])  # casacore reports a short write without its cause
                    raise
        for folder in folders:
            discard(folder)
    except (OSError, RuntimeError) as error:
        raise write_error(path, error) from error


class MeasurementSetWriter:
    """Writes one corrected column of a set that is open for writing.

    `selects` tells which rows will be corrected. The others are copied from `source` if the column is new or was left
    half-written, and otherwise keep what they hold.
    """

    def __init__(
        self, data: MeasurementSet, source: str, column: str, selects: Callable[[Rows], np.ndarray], *, rescale: bool
    ) -> None:
        self.data, self.column = data, column
        self._flagged = False
        fresh = data.states.get(column) is not State.OURS
        check_space(data, column, rescale=rescale)
        if column not in data.states:
            _add_column(data, column, "complex")
        _mark(data, column, complete=False)

        def corrected(rows: Rows) -> np.ndarray:
            return selects(rows) & data.includes(rows)

        def rewritten(rows: Rows) -> np.ndarray:
            return np.ones(len(rows), dtype=bool) if fresh else corrected(rows)

        # An input written after selfcal's flags may hold uncorrected values under them, so they stay.
        self._keeps_flags = data.as_left(source) and next(_recorded(data), None) is not None
        if not self._keeps_flags:
            _take_back_flags(data, rewritten)
            _note_inputs(data, column)
        if data.weights_saved:
            _put_back_weights(data, rewritten)
        elif rescale:
            _save_weights(data)
        self._scaled = _saved_weights(data) if rescale else []
        for rows in _rows(data, lambda rows: ~corrected(rows)) if fresh else ():
            _put(data, column, rows, data.cells(source, rows, np.complex64))

    def write(self, chunk: Chunk, added_flags: np.ndarray | None, scale: np.ndarray | None) -> None:
        """Store corrected data, the flags that the correction adds and the factor by which it changes the weights."""
        data, rows = self.data, chunk.rows
        _put(data, self.column, rows, chunk.data)
        if added_flags is not None:
            if data.states.get(ADDED_FLAGS) is not State.OURS:
                _start_flag_record(data)
            if self._keeps_flags:
                added_flags = added_flags | data.added_flags(rows)
            _put(data, ADDED_FLAGS, rows, added_flags)
            self._flagged = True
        for name in self._scaled:
            if scale is not None and data.is_filled(SAVED_PREFIX + name, rows):
                saved = data.cells(SAVED_PREFIX + name, rows, np.float32)
                _put(data, name, rows, saved * (scale.mean(axis=1) if name == "WEIGHT" else scale))

    def finish(self) -> None:
        """Set the new flags and declare the column whole."""
        data = self.data
        _flush(data)
        for rows, added in _recorded(data) if self._flagged else ():
            _put(data, "FLAG", rows, data.cells("FLAG", rows, np.bool_) | added)
        for name in _saved_weights(data):
            _mark(data, SAVED_PREFIX + name, complete=True, checked=name)
        _mark(data, self.column, complete=True, checked=self.column)
        data.storage.show_columns()


def check_space(data: MeasurementSet, column: str, *, rescale: bool) -> None:
    """Refuse to start if the new columns would not fit on the disk."""
    new = {ADDED_FLAGS: 1 / 8, column: 8.0}
    if rescale and "WEIGHT_SPECTRUM" in data.states:
        new[SAVED_PREFIX + "WEIGHT_SPECTRUM"] = 4.0
    sample = sum(size for name, size in new.items() if data.states.get(name) is not State.OURS)
    samples = sum(len(rows) * samples_per_row(data, rows.setup) for rows in _rows(data))
    check_room(data.path / column, int(sample * samples) + len(new) * _TILE_BYTES)


def restore(data: MeasurementSet) -> dict[str, int | bool]:
    """Take back every flag that selfcal set, and put back the weights that it scaled."""
    cleared = _take_back_flags(data)
    names = _saved_weights(data)
    _put_back_weights(data)
    for name in names:
        _mark(data, SAVED_PREFIX + name, complete=False)
    return {"flags_cleared": cleared, "weights_restored": bool(names)}


def _rows(data: MeasurementSet, selects: Callable[[Rows], np.ndarray] | None = None) -> Iterator[Rows]:
    return blocks(data.whole(), 0, data.table.nrows(), selects)


def _recorded(
    data: MeasurementSet, selects: Callable[[Rows], np.ndarray] | None = None
) -> Iterator[tuple[Rows, np.ndarray]]:
    """Give the blocks in which selfcal has set flags, with those flags."""
    for rows in _rows(data, selects) if data.states.get(ADDED_FLAGS) is State.OURS else ():
        if (added := data.added_flags(rows)) is not None and added.any():
            yield rows, added


def _flush(data: MeasurementSet) -> None:
    for member in data.storage.members:
        flush(member)


def _note_inputs(data: MeasurementSet, output: str) -> None:
    """Record the other data columns as they are now, before any flag or weight changes."""
    names = [name for name in data.data_columns() if name not in ("DATA", output)]
    for member in data.storage.members:
        member.putkeyword(INPUTS, json.dumps({name: fingerprint(member, name) for name in names}))
    _flush(data)
    data.refresh()


def _put(data: MeasurementSet, name: str, rows: Rows, values: np.ndarray) -> None:
    data.locate(rows.number).put(name, values)


def _mark(data: MeasurementSet, name: str, *, complete: bool, checked: str = "") -> None:
    """Set the keyword of a column, with the fingerprint of the column `checked` if one is named."""
    _flush(data)  # cells first, so that the mark never runs ahead of them
    for member in data.storage.members:
        member.putcolkeyword(name, KEYWORD, mark(complete, checked and fingerprint(member, checked)))
    _flush(data)
    data.refresh()


def _add_column(data: MeasurementSet, name: str, value_type: str) -> None:
    shape = data.cell_shape(name, next(data.index(0, 1)))
    tile = [*shape[::-1], max(1, _TILE_BYTES // (8 * int(np.prod(shape))))]
    description = {
        "valueType": value_type,
        "ndim": len(shape),
        "option": 0,
        "maxlen": 0,
        "comment": "Written by selfcal",
        "dataManagerType": "TiledShapeStMan",
        "dataManagerGroup": f"Selfcal{name}",
        "keywords": {KEYWORD: mark(False)},
    }
    manager = {
        "TYPE": "TiledShapeStMan",
        "NAME": f"Selfcal{name}",
        "SPEC": {"DEFAULTTILESHAPE": np.array(tile, dtype=np.int32)},
    }
    require_free(data.path)
    data.table.addcols(casacore().maketabdesc({"name": name, "desc": description}), manager)
    _flush(data)
    data.refresh()


def _start_flag_record(data: MeasurementSet) -> None:
    if ADDED_FLAGS not in data.states:
        _add_column(data, ADDED_FLAGS, "boolean")
    for rows in _rows(data):
        _put(data, ADDED_FLAGS, rows, np.zeros((len(rows), *data.cell_shape("FLAG", rows)), dtype=bool))
    _mark(data, ADDED_FLAGS, complete=True)


def _take_back_flags(data: MeasurementSet, selects: Callable[[Rows], np.ndarray] | None = None) -> int:
    cleared, recorded = 0, False
    for rows, added in _recorded(data, selects):
        flag, recorded = data.cells("FLAG", rows, np.bool_), True
        cleared += int(np.count_nonzero(flag & added))
        _put(data, "FLAG", rows, flag & ~added)
    if recorded:
        _flush(data)  # the record may be erased only once FLAG is clean on disk
        for rows, added in _recorded(data, selects):
            _put(data, ADDED_FLAGS, rows, np.zeros_like(added))
        _flush(data)
    return cleared


def _saved_weights(data: MeasurementSet) -> list[str]:
    return [name for name in WEIGHT_COLUMNS if data.weights_saved and SAVED_PREFIX + name in data.states]


def _save_weights(data: MeasurementSet) -> None:
    # Dysco and the incremental manager move other cells when one is rewritten, which a kill could leave half done.
    names = [name for name in WEIGHT_COLUMNS if name in data.states]
    names = [name for name in names if not data.managers(name) & {"DyscoStMan", "IncrementalStMan"}]
    if data.weight_column(next(data.index(0, 1)), "auto") not in names:
        log.warning("The weights of %s are stored compressed, and stay as they are, unscaled by the gains.", data.path)
        return
    for name in names:
        if SAVED_PREFIX + name not in data.states:
            _add_column(data, SAVED_PREFIX + name, "float")
        _mark(data, SAVED_PREFIX + name, complete=False)
    for name in names:
        _copy_weights(data, name, SAVED_PREFIX + name, None)
        _mark(data, SAVED_PREFIX + name, complete=True)


def _put_back_weights(data: MeasurementSet, selects: Callable[[Rows], np.ndarray] | None = None) -> None:
    for name in _saved_weights(data):
        _mark(data, SAVED_PREFIX + name, complete=True)  # no checksum while the weights are changing
        _copy_weights(data, SAVED_PREFIX + name, name, selects)


def _copy_weights(data: MeasurementSet, source: str, target: str, selects: Callable[[Rows], np.ndarray] | None) -> None:
    for rows in _rows(data, selects):
        if data.is_filled(source, rows):
            _put(data, target, rows, data.cells(source, rows, np.float32))
