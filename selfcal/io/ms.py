"""Reading a Measurement Set, one data description at a time."""

from __future__ import annotations

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._files import PathLike
from selfcal.errors import DataError, UsageError, first_line
from selfcal.io.ms_index import IndexPages
from selfcal.io.ms_marks import ADDED_FLAGS, KEYWORD, SAVED_PREFIX, State, column_state, written_since
from selfcal.io.ms_rows import Places
from selfcal.io.ms_storage import Storage
from selfcal.io.tables import open_table, read_intents, read_metadata, read_setups
from selfcal.visibilities import Chunk, Columns, Metadata, Rows

log = logging.getLogger("selfcal")

_REQUIRED = ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "UVW", "FLAG")
_VALUE_TYPES = {np.dtype(np.complex64): "complex", np.dtype(np.float32): "float", np.dtype(np.bool_): "boolean"}
_INDEX = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "FIELD_ID", "SCAN_NUMBER", "OBSERVATION_ID", "UVW")
_POOL_SIZE = 16
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class MeasurementSet:
    """An open Measurement Set, which is a `Dataset`.

    A column that selfcal wrote, or that another program has written since, is read with the flags and weights now in
    the file. Any other is read with those from before selfcal changed them, so that a second run sees what the first
    one saw. Row numbers are those of `table`, which for a selection by reference is its parent.
    `metadata` and `pages` spare reading again what an earlier opening read.
    """

    def __init__(
        self, path: PathLike, *, write: bool = False, metadata: Metadata | None = None, pages: IndexPages | None = None
    ) -> None:
        self.path, self._pages = Path(path).absolute(), pages
        self._places: Places | None = None
        self.storage = Storage(self.path, write=write)
        self.table, self._selected, home = self.storage.table, self.storage.selected, self.storage.home
        try:
            if missing := [name for name in _REQUIRED if name not in self.table.colnames()]:
                raise DataError(f"{path} is not a Measurement Set: it has no {missing[0]} column. Check the path.")
            self.metadata = metadata or replace(read_metadata(home, self.table), setups=read_setups(home))
            self.intents = read_intents(home) if "STATE_ID" in self.table.colnames() else ()
            self.row_count: int = self.table.nrows() if self._selected is None else len(self._selected)
            self.refresh()
        except BaseException:
            self.close()
            raise
        self.pool: list[np.ndarray] = []

    def refresh(self) -> None:
        """Look again at the columns and at who wrote them."""
        self._places = None  # a selection does not see new columns
        self.states = {name: column_state(self.storage.members, name) for name in self.table.colnames()}
        self.value_types = {name: self.table.coldatatype(name) for name in self.states}
        copies = [state for name, state in self.states.items() if name.startswith(SAVED_PREFIX)]
        self.weights_saved = set(copies) == {State.OURS}  # whole copies of weights that only selfcal has changed
        self._as_left: dict[str, bool] = {"DATA": False}

    def close(self) -> None:
        self._places = None  # a selection would hold the table open
        self.storage.close()

    def whole(self) -> MeasurementSet:
        """Give a view whose `index` has every stored row, including those that a selection leaves out."""
        view = copy(self)
        view._selected, view._places, view.row_count = None, None, self.table.nrows()
        return view

    def includes(self, rows: Rows) -> np.ndarray:
        """Mark which of some rows of `whole` are in this set."""
        return np.ones(len(rows), dtype=bool) if self._selected is None else np.isin(rows.number, self._selected)

    def index(self, start: int, stop: int) -> Iterator[Rows]:
        numbers = np.arange(start, stop) if self._selected is None else self._selected[start:stop]
        if not len(numbers):
            return iter(())
        if self._pages is None or self._selected is not None:
            return self._by_setup(numbers, self._read_index(numbers))
        return self._by_setup(numbers, self._pages.columns(self.path, start, stop, self.row_count, self._read_index))

    def sample(self, count: int) -> Iterator[Rows]:
        """Describe at most `count` rows from all over the set, in no step with its baselines or windows."""
        rows = np.unique((np.arange(count) * _GOLDEN_RATIO % 1 * self.row_count).astype(np.int64))
        numbers = rows if self._selected is None else self._selected[rows]
        return self._by_setup(numbers, self._read_index(numbers))

    def _read_index(self, numbers: np.ndarray) -> list[np.ndarray]:
        names = ("DATA_DESC_ID", *_INDEX, *["STATE_ID"] * bool(self.intents))
        try:
            columns = {name: self.locate(numbers).get(name) for name in names}
        except RuntimeError as error:
            raise self._unreadable("its rows", error) from error
        antennas = self.metadata.antenna_names
        subtables = {"DATA_DESC_ID": self.metadata.setups, "ANTENNA1": antennas, "ANTENNA2": antennas}
        for name, listed in (subtables | {"FIELD_ID": self.metadata.fields}).items():
            if columns[name].min() < 0 or columns[name].max() >= len(listed):
                raise DataError(
                    f"{name} of {self.path} points outside its subtable of {len(listed)} rows. Repair the set."
                )
        if not np.isfinite(columns["TIME"]).all():
            raise DataError(f"{self.path} has rows whose TIME is not a number. Remove those rows.")
        if (state := columns.get("STATE_ID")) is not None:
            state[(state < 0) | (state >= len(self.intents))] = -1
        return list(columns.values())

    def _by_setup(self, numbers: np.ndarray, columns: list[Any]) -> Iterator[Rows]:
        setups, *others = columns
        rows = replace(Rows(int(setups[0]), numbers, *others), intents=self.intents)
        present = np.flatnonzero(np.bincount(setups))
        for setup in present:
            yield rows if len(present) == 1 else replace(rows[setups == setup], setup=int(setup))

    def as_left(self, name: str) -> bool:
        """Whether a data column goes with the flags and weights that selfcal left, and not with those it found."""
        if name not in self._as_left:
            ours = self.states.get(name) is State.OURS
            self._as_left[name] = ours or (name in self.states and written_since(self.storage.members, name))
        return self._as_left[name]

    def added_flags(self, rows: Rows) -> np.ndarray | None:
        """Read the flags that selfcal set, if it has a record. Rows that CASA's concat appended have none."""
        if self.states.get(ADDED_FLAGS) is not State.OURS:
            return None
        if self.table.iscelldefined(ADDED_FLAGS, self.table.nrows() - 1) and self.is_filled(ADDED_FLAGS, rows):
            with suppress(DataError):
                return self.cells(ADDED_FLAGS, rows, np.bool_)
        added = np.zeros((len(rows), *self.cell_shape("FLAG", rows)), dtype=bool)
        if any(filled := [self.table.iscelldefined(ADDED_FLAGS, row) for row in rows.number.tolist()]):
            added[filled] = self.cells(ADDED_FLAGS, rows[np.array(filled)], np.bool_)
        return added

    def read(self, rows: Rows, columns: Columns) -> Chunk:
        setup = self.metadata.setups[rows.setup]
        as_left = self.as_left(columns.data)
        flag = self.cells("FLAG", rows, np.bool_)
        if not as_left and (added := self.added_flags(rows)) is not None:
            flag &= ~added
        if "FLAG_ROW" in self.states:
            flag[self.locate(rows.number).get("FLAG_ROW")] = True
        return Chunk(
            rows=rows,
            window=setup.window,
            frequency=self.metadata.windows[setup.window].frequency,
            correlations=setup.correlations,
            data=self.cells(columns.data, rows, np.complex64),
            flag=flag,
            weight=self._weights(rows, columns.weights, as_left),
            model=self.cells(columns.model, rows, np.complex64) if columns.model else None,
        )

    def weight_column(self, rows: Rows, choice: str) -> str | None:
        """Name the column that weights these rows: the spectrum if it is filled. None means uniform weights."""
        if choice == "uniform":
            return None
        name = "SIGMA" if choice == "sigma" else "WEIGHT"
        return f"{name}_SPECTRUM" if self.is_filled(f"{name}_SPECTRUM", rows) else name

    def is_filled(self, name: str, rows: Rows) -> bool:
        """Whether the column exists and has cells at both ends of these rows."""
        ends = (int(rows.number[0]), int(rows.number[-1]))
        return name in self.states and all(self.table.iscelldefined(name, row) for row in ends)

    def cell_shape(self, name: str, rows: Rows) -> tuple[int, ...]:
        """Give the shape that the subtables promise for one cell."""
        setup = self.metadata.setups[rows.setup]
        if name.removeprefix(SAVED_PREFIX) in ("WEIGHT", "SIGMA"):
            return (len(setup.correlations),)
        return len(self.metadata.windows[setup.window].frequency), len(setup.correlations)

    def locate(self, numbers: np.ndarray) -> Places:
        """Find some rows in the table. The columns of one chunk share the answer."""
        if self._places is None or self._places.numbers is not numbers:
            self._places = Places(self.table, numbers)
        return self._places

    def cells(self, name: str, rows: Rows, dtype: type) -> np.ndarray:
        """Read an array column, as (row, ...) of the given type."""
        shape = self.cell_shape(name, rows)
        if not self.is_filled(name, rows):
            raise DataError(f"Column {name} of {self.path} has unfilled cells. Fill it, or choose another column.")
        try:
            # casacore reads cells of the wrong shape without complaint, or aborts.
            if (found := tuple(json.loads(self.table.getcolshapestring(name, int(rows.number[0]), 1)[0]))) != shape:
                raise DataError(
                    f"Column {name} of {self.path} has cells of shape {found} where the subtables say {shape}. "
                    "Repair the set, or choose another column."
                )
            if self.value_types[name] != _VALUE_TYPES[np.dtype(dtype)]:
                return self.locate(rows.number).get(name).astype(dtype)
            values = self._buffer((len(rows), *shape), dtype)
            self.locate(rows.number).get_into(name, values)
        except RuntimeError as error:
            raise self._unreadable(f"column {name}", error) from error
        return values

    def input_column(self, asked: str | None, *, prefer_ours: bool = False) -> str:
        """Choose the column to read: another program's CORRECTED_DATA if there is one, else DATA."""
        if asked is None:
            ours = [name for name in self.data_columns() if self.states[name] is State.OURS]
            if prefer_ours and ours:
                return max(ours, key=lambda name: self.storage.members[0].getcolkeyword(name, KEYWORD)["written"])
            asked = "CORRECTED_DATA" if self._holds_foreign_data("CORRECTED_DATA") else "DATA"
        name = self._spelled(asked)
        if name not in self.data_columns():
            found = ", ".join(self.data_columns()) or "none"
            raise DataError(f"{self.path} has no column {name}. Choose one with --data-column: it has {found}.")
        if self.states[name] is State.PARTIAL:
            raise DataError(f"Column {name} of {self.path} was left half-written. Run the same apply or run again.")
        return name

    def output_column(self, asked: str | None, source: str, *, overwrite: bool) -> str:
        """Choose the column to write, refusing any whose loss the user has not agreed to."""
        if self.states[source] is State.OURS:
            raise UsageError(f"{source} is selfcal's own output. Start from its input, and list both gain tables.")
        if asked is None:
            asked = "SELFCAL_DATA" if self._holds_foreign_data("CORRECTED_DATA") else "CORRECTED_DATA"
        name = self._spelled(asked)
        remedy = "Choose another --out-column"
        if name in ("DATA", source):
            raise UsageError(f"{name} holds the input and is never written. {remedy}.")
        if not (name.isascii() and name.isidentifier()) or name.startswith((ADDED_FLAGS, SAVED_PREFIX)):
            raise UsageError(f"{name!r} cannot name a data column. {remedy}, of letters, digits and underscores.")
        if name in self.states and name not in self.data_columns():
            raise UsageError(f"Column {name} of {self.path} does not hold visibilities. {remedy}.")
        if self.is_compressed(name):
            raise DataError(f"Column {name} of {self.path} is Dysco-compressed and cannot be rewritten. {remedy}.")
        if self._holds_foreign_data(name) and not overwrite:
            raise UsageError(f"Column {name} of {self.path} is another program's. {remedy}, or pass --overwrite.")
        return name

    def model_column(self) -> str:
        """Check that MODEL_DATA can be used."""
        virtual = self.has_virtual_model()
        if "MODEL_DATA" not in self.states or not self._has_cells("MODEL_DATA"):
            state = "an unfilled" if "MODEL_DATA" in self.states else "no"
            advice = "Make CASA's virtual model real with usescratch=True" if virtual else "Predict a model into it"
            raise DataError(f"{self.path} has {state} MODEL_DATA column. {advice}, or pass --model point or a file.")
        if virtual:
            log.warning("%s also has a CASA virtual model, which CASA would use; selfcal uses MODEL_DATA.", self.path)
        return "MODEL_DATA"

    def has_virtual_model(self) -> bool:
        """Whether CASA keeps a model in keywords, which it prefers to MODEL_DATA."""
        keywords = list(self.table.keywordnames())
        if (self.storage.home / "SOURCE" / "table.dat").is_file():
            with open_table(self.storage.home / "SOURCE") as sources:
                keywords += sources.keywordnames()
        return any(name.startswith("definedmodel_field_") for name in keywords)

    def weights_look_calibrated(self) -> bool:
        """Whether another program scaled WEIGHT by its gains, so that WEIGHT * SIGMA^2 differs between baselines."""
        if not self._holds_foreign_data("CORRECTED_DATA") or "SIGMA" not in self.states or self.weights_saved:
            return False
        rows = next(self.index(0, min(self.row_count, 2**14)))
        if not (self.is_filled("WEIGHT", rows) and self.is_filled("SIGMA", rows)):
            return False
        with np.errstate(all="ignore"):
            ratio = self.cells("WEIGHT", rows, np.float32) * self.cells("SIGMA", rows, np.float32) ** 2
        ratio = ratio[np.isfinite(ratio) & (ratio > 0)]
        return bool(ratio.size and ratio.max() > 1.05 * ratio.min())

    def data_columns(self) -> list[str]:
        """List the columns of visibilities."""
        return [name for name, kind in self.value_types.items() if kind in ("complex", "dcomplex")]

    def is_compressed(self, name: str) -> bool:
        return name in self.states and "DyscoStMan" in self.managers(name)

    def managers(self, name: str) -> set[str]:
        """Name the kinds of storage manager that hold a column."""
        return {member.getdminfo(name)["TYPE"] for member in self.storage.members}

    def _weights(self, rows: Rows, choice: str, as_left: bool) -> np.ndarray:
        name = self.weight_column(rows, choice)
        if name is None:
            return np.ones((len(rows), 1, *self.cell_shape("WEIGHT", rows)), dtype=np.float32)
        if self.weights_saved and not as_left and SAVED_PREFIX + name in self.states:
            name = SAVED_PREFIX + name
        values = self.cells(name, rows, np.float32)
        if choice == "sigma":
            with np.errstate(all="ignore"):
                values = np.where(values > 0, 1 / values**2, np.float32(0))
        return values.reshape(len(rows), -1, values.shape[-1])

    def _buffer(self, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        """Reuse memory that no chunk refers to any more: touching fresh pages costs as much as the read."""
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        for position in range(len(self.pool)):
            # Two references: the list's and the argument's. Every view of the buffer would add one.
            if sys.getrefcount(self.pool[position]) == 2 and size <= self.pool[position].size <= 2 * size:
                return self.pool[position][:size].view(dtype).reshape(shape)
        self.pool[:] = [*self.pool[1 - _POOL_SIZE :], np.empty(size, dtype=np.uint8)]
        return self.pool[-1].view(dtype).reshape(shape)

    def _spelled(self, name: str) -> str:
        aliases = {"CORRECTED": "CORRECTED_DATA", "MODEL": "MODEL_DATA"}
        return name if name in self.states else aliases.get(name.upper(), name.upper())

    def _has_cells(self, name: str) -> bool:
        rows = np.array([0, self.row_count // 2, self.row_count - 1])
        rows = rows if self._selected is None else self._selected[rows]
        return any(self.table.iscelldefined(name, row) for row in rows.tolist())

    def _holds_foreign_data(self, name: str) -> bool:
        return self.states.get(name) is State.FOREIGN and self.row_count > 0 and self._has_cells(name)

    def _unreadable(self, what: str, error: Exception) -> DataError:
        cause = first_line(error)
        return DataError(f"Cannot read {what} of {self.path}: {cause}. Restore the set from a complete copy.")
