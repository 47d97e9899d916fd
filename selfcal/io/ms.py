"""Reading a Measurement Set, one data description at a time."""

from __future__ import annotations

import json
import logging
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._files import PathLike
from selfcal.errors import DataError, UsageError, first_line
from selfcal.io.ms_marks import ADDED_FLAGS, SAVED_PREFIX, State, column_state, weights_are_saved
from selfcal.io.tables import open_table, read_metadata
from selfcal.visibilities import Chunk, Columns, Rows, Setup

log = logging.getLogger("selfcal")

_CORRELATIONS = dict(enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), start=1))
_REQUIRED = ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "UVW", "FLAG")
_VALUE_TYPES = {np.dtype(np.complex64): "complex", np.dtype(np.float32): "float", np.dtype(np.bool_): "boolean"}
_POOL_SIZE = 16


class MeasurementSet:
    """An open Measurement Set, which is a `Dataset`.

    A column that selfcal wrote is read with the flags and weights now in the file. Any other is read with those from
    before selfcal changed them, so that a second run sees what the first one saw.
    """

    def __init__(self, path: PathLike, *, write: bool = False) -> None:
        self.path = Path(path).absolute()
        self.table = open_table(self.path, write=write)
        try:
            if missing := [name for name in _REQUIRED if name not in self.table.colnames()]:
                raise DataError(f"{path} is not a Measurement Set: it has no {missing[0]} column. Check the path.")
            self.metadata = replace(read_metadata(self.path), setups=_read_setups(self.path))
            self.row_count: int = self.table.nrows()
            self.refresh()
        except BaseException:
            self.table.close()
            raise
        self._pool: list[np.ndarray] = []

    def refresh(self) -> None:
        """Look again at the columns and at who wrote them."""
        self.states = {name: column_state(self.table, name) for name in self.table.colnames()}
        self.value_types = {name: self.table.coldatatype(name) for name in self.states}
        self.weights_saved = weights_are_saved(self.table)

    def close(self) -> None:
        self.table.close()

    def index(self, start: int, stop: int) -> Iterator[Rows]:
        def column(name: str) -> np.ndarray:
            return self.table.getcol(name, start, stop - start)

        if stop <= start:
            return
        try:
            setups = column("DATA_DESC_ID")
            names = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "FIELD_ID", "SCAN_NUMBER", "OBSERVATION_ID", "UVW")
            rows = Rows(int(setups[0]), np.arange(start, stop), *map(column, names))
        except RuntimeError as error:
            raise self._unreadable("its rows", error) from error
        self._check_ids("DATA_DESC_ID", setups, len(self.metadata.setups))
        self._check_ids("ANTENNA1", rows.antenna1, len(self.metadata.antenna_names))
        self._check_ids("ANTENNA2", rows.antenna2, len(self.metadata.antenna_names))
        self._check_ids("FIELD_ID", rows.field, len(self.metadata.fields))
        if not np.isfinite(rows.time).all():
            raise DataError(f"{self.path} has rows whose TIME is not a number. Remove those rows.")
        present = np.flatnonzero(np.bincount(setups))
        for setup in present:
            yield rows if len(present) == 1 else replace(rows[setups == setup], setup=int(setup))

    def read(self, rows: Rows, columns: Columns) -> Chunk:
        setup = self.metadata.setups[rows.setup]
        as_left = self.states.get(columns.data) is State.OURS
        flag = self.cells("FLAG", rows, np.bool_)
        if not as_left and self.states.get(ADDED_FLAGS) is State.OURS:
            flag &= ~self.cells(ADDED_FLAGS, rows, np.bool_)
        if "FLAG_ROW" in self.states:
            table, start = self.locate(rows)
            flag[table.getcol("FLAG_ROW", start, len(rows))] = True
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

    def locate(self, rows: Rows) -> tuple[Any, int]:
        """Give a table and the row of it from which `rows` follow one another."""
        if rows.number[-1] - rows.number[0] + 1 == len(rows):
            return self.table, int(rows.number[0])
        return self.table.selectrows(rows.number), 0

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
            table, start = self.locate(rows)
            if self.value_types[name] != _VALUE_TYPES[np.dtype(dtype)]:
                return table.getcol(name, start, len(rows)).astype(dtype)
            values = self._buffer((len(rows), *shape), dtype)
            table.getcolnp(name, values, start, len(rows))
        except RuntimeError as error:
            raise self._unreadable(f"column {name}", error) from error
        return values

    def input_column(self, asked: str | None, *, prefer_ours: bool = False) -> str:
        """Choose the column to read: another program's CORRECTED_DATA if there is one, else DATA."""
        if asked is None:
            ours = [name for name in self.data_columns() if self.states[name] is State.OURS]
            if prefer_ours and ours:
                return max(ours, key=lambda name: self.table.getcolkeyword(name, "SELFCAL")["written"])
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
        if (self.path / "SOURCE" / "table.dat").is_file():
            with open_table(self.path / "SOURCE") as sources:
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
        return name in self.states and self.table.getdminfo(name)["TYPE"] == "DyscoStMan"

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
        for position in range(len(self._pool)):
            # Two references: the list's and the argument's. Every view of the buffer would add one.
            if sys.getrefcount(self._pool[position]) == 2 and size <= self._pool[position].size <= 2 * size:
                return self._pool[position][:size].view(dtype).reshape(shape)
        self._pool = [*self._pool[1 - _POOL_SIZE :], np.empty(size, dtype=np.uint8)]
        return self._pool[-1].view(dtype).reshape(shape)

    def _spelled(self, name: str) -> str:
        aliases = {"CORRECTED": "CORRECTED_DATA", "MODEL": "MODEL_DATA"}
        return name if name in self.states else aliases.get(name.upper(), name.upper())

    def _has_cells(self, name: str) -> bool:
        return any(self.table.iscelldefined(name, row) for row in {0, self.row_count // 2, self.row_count - 1})

    def _holds_foreign_data(self, name: str) -> bool:
        return self.states.get(name) is State.FOREIGN and self.row_count > 0 and self._has_cells(name)

    def _check_ids(self, name: str, values: np.ndarray, count: int) -> None:
        if values.min() < 0 or values.max() >= count:
            raise DataError(f"{name} of {self.path} points outside its subtable of {count} rows. Repair the set.")

    def _unreadable(self, what: str, error: Exception) -> DataError:
        cause = first_line(error)
        return DataError(f"Cannot read {what} of {self.path}: {cause}. Restore the set from a complete copy.")


def _read_setups(path: Path) -> tuple[Setup, ...]:
    with open_table(path / "POLARIZATION") as table:
        types = [
            table.getcell("CORR_TYPE", row) if table.iscelldefined("CORR_TYPE", row) else ()
            for row in range(table.nrows())
        ]
    with open_table(path / "DATA_DESCRIPTION") as table:
        pairs = [
            [table.getcell(name, row) for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID")]
            for row in table.rownumbers()
        ]
    with open_table(path / "SPECTRAL_WINDOW") as table:
        windows = table.nrows()
    if not all(0 <= window < windows and 0 <= kind < len(types) for window, kind in pairs):
        raise DataError(f"DATA_DESCRIPTION of {path} names a window or polarisation that is not there. Repair the set.")
    return tuple(Setup(window, tuple(_CORRELATIONS.get(code, "?") for code in types[kind])) for window, kind in pairs)
