"""Reading a Measurement Set, one data description at a time, and choosing its columns."""

from __future__ import annotations

import re
from functools import cached_property

import numpy as np

from selfcal.errors import DataError, UsageError
from selfcal.io.ms_columns import DataColumns
from selfcal.io.ms_marks import RESERVED
from selfcal.io.ms_table import MainTable
from selfcal.io.tables import open_table
from selfcal.visibilities import Chunk, Columns, Rows


class MeasurementSet(MainTable):
    """An open Measurement Set, which is a `Dataset`. Each column is read with the flags and weights that suit it."""

    @cached_property
    def columns(self) -> DataColumns:
        return DataColumns(self)

    def read(self, rows: Rows, columns: Columns) -> Chunk:
        setup = self.metadata.setups[rows.setup]
        return Chunk(
            rows=rows,
            window=setup.window,
            frequency=self.metadata.windows[setup.window].frequency,
            correlations=setup.correlations,
            data=self.cells(columns.data, rows, np.complex64),
            flag=self.columns.flags(columns.data, rows, screened=columns.screened),
            weight=self._weights(rows, columns),
            model=self.cells(columns.model, rows, np.complex64) if columns.model else None,
        )

    def line_channels(self) -> dict[tuple[int, int], list[int]]:
        lines = {key.partition(":"): each for key, each in self.columns.record.facts.lines.items()}
        return {(int(field), int(window)): each for (field, _, window), each in lines.items()}

    def weight_column(self, rows: Rows, choice: str) -> str | None:
        """Name the column that weights these rows: the spectrum if it is filled. None means uniform weights."""
        if choice == "uniform":
            return None
        name = "SIGMA" if choice == "sigma" else "WEIGHT"
        return f"{name}_SPECTRUM" if self.is_filled(f"{name}_SPECTRUM", rows) else name

    def input_column(self, asked: str | None, *, calibrated: bool = False) -> str:
        """Choose the column to read: another program's CORRECTED_DATA if there is one, else DATA.

        If `calibrated`, the column that was calibrated last comes first.
        """
        if asked is None and calibrated:
            asked = self._calibrated_column()
        if asked is None:
            asked = "CORRECTED_DATA" if self.holds_foreign_data("CORRECTED_DATA") else "DATA"
        name = self._spelled(asked)
        if name not in self.data_columns():
            found = ", ".join(self.data_columns()) or "none"
            raise DataError(f"{self.path} has no column {name}. Choose one with --data-column: it has {found}.")
        if self.is_half_written(name):
            raise DataError(f"Column {name} of {self.path} was left half-written. Run the same apply or run again.")
        return name

    def output_column(self, asked: str | None, source: str, *, overwrite: bool) -> str:
        """Choose the column to write, refusing any whose loss the user has not agreed to."""
        if self.columns.record.is_ours(source):
            raise UsageError(f"{source} is selfcal's own output. Start from its input, and list both gain tables.")
        if asked is None:
            asked = "SELFCAL_DATA" if self.holds_foreign_data("CORRECTED_DATA") else "CORRECTED_DATA"
        name = self._spelled(asked)
        remedy = "Choose another --out-column"
        if name in ("DATA", source):
            raise UsageError(f"{name} holds the input and is never written. {remedy}.")
        if not (name.isascii() and name.isidentifier()) or name.startswith(RESERVED):
            raise UsageError(f"{name!r} cannot name a data column. {remedy}, of letters, digits and underscores.")
        if name in self.value_types and name not in self.data_columns():
            raise UsageError(f"Column {name} of {self.path} does not hold visibilities. {remedy}.")
        if self.is_compressed(name):
            raise DataError(f"Column {name} of {self.path} is Dysco-compressed and cannot be rewritten. {remedy}.")
        if self.holds_foreign_data(name) and not overwrite:
            raise UsageError(f"Column {name} of {self.path} is another program's. {remedy}, or pass --overwrite.")
        return name

    def model_column(self) -> str:
        """Check that MODEL_DATA can be used."""
        if "MODEL_DATA" not in self.value_types or not self.has_cells("MODEL_DATA"):
            state = "an unfilled" if "MODEL_DATA" in self.value_types else "no"
            virtual = self.fields_with_virtual_model()
            advice = "Make CASA's virtual model real with usescratch=True" if virtual else "Predict a model into it"
            raise DataError(f"{self.path} has {state} MODEL_DATA column. {advice}, or pass --model point or a file.")
        return "MODEL_DATA"

    def fields_with_virtual_model(self) -> set[int]:
        """Give the fields for which CASA keeps a model in keywords, which it prefers to MODEL_DATA."""
        keywords = list(self.table.keywordnames())
        if (self.storage.home / "SOURCE" / "table.dat").is_file():
            with open_table(self.storage.home / "SOURCE") as sources:
                keywords += sources.keywordnames()
        return {int(found[1]) for name in keywords if (found := re.fullmatch(r"definedmodel_field_(\d+)", name))}

    def holds_foreign_data(self, name: str) -> bool:
        """Whether a column has cells, and another program wrote any of them."""
        if name not in self.value_types or self.is_half_written(name) or not (self.row_count and self.has_cells(name)):
            return False
        return not self.columns.record.is_ours(name)

    def _calibrated_column(self) -> str | None:
        if broken := [name for name in self.data_columns() if self.is_half_written(name)]:
            return broken[0]
        record, present = self.columns.record, set(self.data_columns())
        if not present & set(record.facts.outputs):
            return None
        if (latest := self.columns.latest()) is None and not record.inferred:
            raise DataError(
                f"Another program has changed the data of {self.path} since selfcal corrected them. Run apply again, "
                f"or choose one of {', '.join(self.data_columns())} with --data-column."
            )
        return latest if latest in present else None

    def _weights(self, rows: Rows, columns: Columns) -> np.ndarray:
        name = self.weight_column(rows, columns.weights)
        if name is None:
            return np.ones((len(rows), 1, *self.cell_shape("WEIGHT", rows)), dtype=np.float32)
        weight = self._stated_weights(rows, columns.data, name)
        spread = None if name.endswith("_SPECTRUM") else self.columns.by_channel(columns.data, rows)
        return weight if spread is None else weight * spread

    def _stated_weights(self, rows: Rows, column: str, name: str) -> np.ndarray:
        if name.startswith("WEIGHT"):
            return self.columns.weights_of(column, name, rows)
        sigma = self.columns.weights.stored(name, rows)
        with np.errstate(all="ignore"):
            weight = np.where(sigma > 0, 1 / sigma**2, np.float32(0))
        # SIGMA is the noise of DATA, whatever was applied.
        ours = column in self.columns.record.facts.outputs
        scale = self.columns.scale(column, name.replace("SIGMA", "WEIGHT"), rows) if ours else None
        return weight if scale is None else weight * scale

    def _spelled(self, name: str) -> str:
        aliases = {"CORRECTED": "CORRECTED_DATA", "MODEL": "MODEL_DATA"}
        return name if name in self.value_types else aliases.get(name.upper(), name.upper())
