"""Which flags and weights go with each data column of a Measurement Set, which has only one FLAG and one WEIGHT.

A column has the user's own flags and weights, a mask of the samples that got no gain, and the gains' factors on the
weights. A column that another program has written takes the flags and weights that the set then had.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from selfcal.io.ms_marks import ADDED_FLAGS, NO_GAIN, SCALE, SCREENED_FLAGS, SPECTRUM
from selfcal.io.ms_record import Record
from selfcal.io.ms_table import MainTable
from selfcal.io.ms_weights import Weights, resembles
from selfcal.visibilities import Rows

_ROWS_OF_EVIDENCE = 256


@dataclass(frozen=True)
class Takes:
    """Whether a column takes the flags, and the weights, that are in the set, in place of those recorded for it.

    DATA takes its weights from `sigma` if those in the set hold another program's gains, as after applycal.
    """

    flags: bool = False
    weights: bool = False
    sigma: bool = False


class DataColumns:
    """The data columns of an open set, as its `record` and later changes describe them."""

    def __init__(self, data: MainTable) -> None:
        self._data, self.record = data, Record(data)
        self.weights = Weights(data, self.record)
        self._takes: dict[str, Takes] = {}

    def flags(self, column: str, rows: Rows, *, screened: bool = True) -> np.ndarray:
        """Read the flags of a column, with those that screening set if `screened`."""
        data = self._data
        flag = data.cells("FLAG", rows, np.bool_)
        for name in [ADDED_FLAGS] if screened else [ADDED_FLAGS, SCREENED_FLAGS]:
            if (ours := data.mask(name, rows)) is not None:
                flag &= ~ours
        if (lacking := self.no_gain(column, rows)) is not None:
            flag |= lacking
        if "FLAG_ROW" in data.value_types:
            flag[data.locate(rows.number).get("FLAG_ROW")] = True
        return flag

    def weights_of(self, column: str, name: str, rows: Rows) -> np.ndarray:
        """Read WEIGHT or WEIGHT_SPECTRUM as it suits a column."""
        if self.weights.is_scaled(name) and (column == self.record.facts.applied or self.takes(column).weights):
            return self.weights.stored(name, rows)
        original, scale = self.weights.original(name, rows), self.scale(column, name, rows)
        return original if scale is None else original * scale

    def by_channel(self, column: str, rows: Rows) -> np.ndarray | None:
        """Give the factors that spread a column's weight of a row over its channels, or None if they are all 1."""
        takes = self.takes(column)
        if SCALE[SPECTRUM] + column not in self._data.complete or takes.weights or takes.sigma:
            return None
        spectral, mean = (self.weights.scale(column, name, rows) for name in (SPECTRUM, "WEIGHT"))
        return spectral if spectral is None or mean is None else spectral / mean

    def no_gain(self, column: str, rows: Rows) -> np.ndarray | None:
        """Mark the samples of a column that were left uncorrected. None means that these rows have none."""
        data, applied = self._data, self.record.facts.applied
        own = data.mask(NO_GAIN + column, rows)
        if not self.takes(column).flags:
            return own
        if own is not None and applied in (None, column) and (source := self._unchanged_source(column)):
            # The other program saw these flags, or their absence. What it left as it was is still uncorrected.
            raw = data.cells(column, rows, np.complex64) == data.cells(source, rows, np.complex64)
            inherited = data.mask(NO_GAIN + source, rows)
            own &= raw if inherited is None else raw | inherited
        for name in (ADDED_FLAGS, f"{NO_GAIN}{applied}"):
            if (ours := data.mask(name, rows)) is not None:
                ours &= data.cells("FLAG", rows, np.bool_)
                own = ours if own is None else own | ours
        return own

    def scale(self, column: str, name: str, rows: Rows) -> np.ndarray | None:
        """Give the factors that take the user's own weights to those of a column, or None if they are all 1."""
        weights, takes = self.weights, self.takes(column)
        if takes.sigma:
            return weights.sigma_scale(rows)
        return weights.stored_scale(name, rows) if takes.weights else weights.scale(column, name, rows)

    def takes(self, column: str) -> Takes:
        if column not in self._takes:
            with np.errstate(all="ignore"):
                takes = self._decide(column)
                from_sigma = column == "DATA" and not takes.weights and self._weights_hold_foreign_gains()
            self._takes[column] = replace(takes, sigma=from_sigma)
        return self._takes[column]

    def forget_changes(self) -> None:
        """Take note that every column's flags and weights are now recorded."""
        self._takes = dict.fromkeys(self._data.data_columns(), Takes())

    def copied_to_data(self) -> str | None:
        """Name the column of selfcal's that another program has copied over DATA, if there is one."""
        record = self.record
        if record.inferred or not record.facts.outputs or not self._data_is_new():
            return None
        return next((name for name in record.facts.outputs if record.looks_like("DATA", name)), None)

    def tables_in(self, column: str) -> list[dict[str, Any]]:
        """List the gain tables that all the corrected rows of a column are known to hold."""
        facts = self.record.facts
        if column != "DATA":
            return (facts.outputs[column].tables or []) if self.record.is_ours(column) else []
        if copied := self.copied_to_data():
            return facts.in_data + (facts.outputs[copied].tables or [])
        return [] if facts.in_data and self._data_is_new() else facts.in_data

    def latest(self) -> str | None:
        """Name the column that was calibrated last. None means that several have changed, or DATA has."""
        record, latest = self.record, self.record.facts.latest
        if latest is None or record.inferred:
            return latest
        source = record.facts.outputs[latest].source if latest in record.facts.outputs else latest
        present = {latest, source, "CORRECTED_DATA"} & set(self._data.value_types)
        changed = set(filter(record.changed, present))
        if changed == {"DATA"} and self.copied_to_data():
            return "DATA"
        if "CORRECTED_DATA" in changed and changed <= {"CORRECTED_DATA", "DATA"}:
            return "CORRECTED_DATA"
        return latest if changed <= {latest} else None

    def _unchanged_source(self, column: str) -> str | None:
        output = self.record.facts.outputs.get(column)
        return None if output is None or output.stale or self.record.changed(output.source) else output.source

    def _data_is_new(self) -> bool:
        """Whether DATA was written anew, and not just edited here and there."""
        return self.record.changed("DATA") and not self.record.looks_like("DATA", "DATA")

    def _decide(self, column: str) -> Takes:
        record, data = self.record, self._data
        if not record.facts.saved and not data.complete - set(data.data_columns()):
            return Takes()  # selfcal has flagged and scaled nothing
        if record.inferred:
            theirs = column != "DATA" and (column in record.facts.outputs or record.changed(column))
            return Takes(theirs, theirs)
        if not record.changed(column) or data.is_half_written(column):
            return Takes()
        if column == "DATA":
            holds = record.facts.applied is not None and bool(self.copied_to_data() or self._holds_new_gains(column))
            return Takes(holds, holds)
        if not record.was_sealed(column) or column == record.facts.applied:
            return Takes(True, True)
        if record.looks_like(column, column):  # it was edited here and there
            return Takes(True, False)
        return Takes(True, self._holds_new_gains(column) or self._was_weighted_anew(column))

    def _weights_hold_foreign_gains(self) -> bool:
        """Whether WEIGHT departs from SIGMA as CORRECTED_DATA does from DATA, and that is not yet recorded."""
        data, record, theirs = self._data, self.record, "CORRECTED_DATA"
        if theirs not in data.value_types or data.is_half_written(theirs) or record.is_ours(theirs):
            return False
        if SCALE["WEIGHT"] + "DATA" in data.complete and not (record.changed(theirs) and record.changed("WEIGHT")):
            return False
        if (evidence := self._weights_from_sigma(theirs)) is None:
            return False
        rows, expected = evidence
        of_data = self.weights.stored("SIGMA", rows)[:, 0, 0] ** -2
        return not resembles(self.weights.original("WEIGHT", rows)[:, 0, 0], of_data, expected)

    def _was_weighted_anew(self, column: str) -> bool:
        """Whether another program has given WEIGHT the gains of a column that it wrote, as applycal does."""
        if not self.record.changed("WEIGHT") or (evidence := self._weights_from_sigma(column)) is None:
            return False
        (rows, expected), weights = evidence, self.weights
        scale = weights.scale(column, "WEIGHT", rows)
        earlier = weights.original("WEIGHT", rows) * (1 if scale is None else scale)
        return not resembles(expected, earlier[:, 0, 0], weights.stored("WEIGHT", rows)[:, 0, 0])

    def _weights_from_sigma(self, column: str) -> tuple[Rows, np.ndarray] | None:
        """Give some rows, and the weights that a column has in them if it is DATA over some gains."""
        data, middle = self._data, self._data.row_count // 2
        rows = next(data.index(middle, min(data.row_count, middle + _ROWS_OF_EVIDENCE)))
        if not all(data.is_filled(name, rows) for name in ("DATA", column, "WEIGHT", "SIGMA")):
            return None
        raw, corrected = (_power(data.cells(name, rows, np.complex64)) for name in ("DATA", column))
        return rows, raw / corrected / self.weights.stored("SIGMA", rows)[:, 0, 0] ** 2

    def _holds_new_gains(self, column: str) -> bool:
        """Whether the amplitudes of a changed column suit the weights in the set better than those that it had.

        Amplitudes go as one over the root of the factor on the weights, so any other column whose factors are known
        shows those of this one.
        """
        data, facts = self._data, self.record.facts
        reference = facts.applied if facts.applied in data.value_types else self._unchanged_source(column)
        if reference is None:
            return False
        found = []
        for rows in data.sample(_ROWS_OF_EVIDENCE):
            if data.is_filled(column, rows) and data.is_filled(reference, rows):
                power = [_power(data.cells(name, rows, np.complex64)) for name in (reference, column)]
                scales = [self.weights.scale(name, "WEIGHT", rows) for name in (reference, column, facts.applied)]
                known, *others = (np.ones(len(rows)) if each is None else each[:, 0, 0] for each in scales)
                found.append([power[0] / power[1] * known, *others])
        return bool(found) and not resembles(*np.concatenate(found, axis=1))


def _power(values: np.ndarray) -> np.ndarray:
    """Give the mean power of each row's first correlation."""
    return np.nan_to_num(np.abs(values[:, :, 0]) ** 2).mean(axis=1)
