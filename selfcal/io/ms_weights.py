"""The user's own weights, while those in a Measurement Set are scaled by gains and may have been edited since."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from selfcal.errors import DataError
from selfcal.io.ms_marks import SAVED, SCALE, SPECTRUM, WEIGHT_COLUMNS
from selfcal.io.ms_record import Record
from selfcal.io.ms_table import UNITY, MainTable
from selfcal.visibilities import Rows

_ROUNDING = 1e-6
_ROWS_OF_EVIDENCE = 256
"""From each block."""


class Weights:
    """Every array is (row, channel or 1, correlation) float32, and `name` is WEIGHT or WEIGHT_SPECTRUM."""

    def __init__(self, data: MainTable, record: Record) -> None:
        self._data, self._record = data, record
        self._edits: dict[str, bool | None] = {}

    def writable(self) -> list[str]:
        """List the weight columns that can be scaled. Dysco would lose precision, or the whole set."""
        data = self._data
        return [name for name in WEIGHT_COLUMNS if name in data.value_types and not data.is_compressed(name)]

    def is_scaled(self, name: str) -> bool:
        """Whether a column holds selfcal's factors. A spectrum that was made from a scaled WEIGHT does."""
        saved = self._record.facts.saved
        return name in saved or ("WEIGHT" in saved and not self._record.inferred and name in self.writable())

    def is_lent(self, name: str) -> bool:
        """Whether a column is a spectrum that selfcal made, and that holds nothing of the user's but WEIGHT."""
        facts = self._record.facts
        return name == SPECTRUM and facts.lent_spectrum and facts.saved == ["WEIGHT"] and name in self._data.value_types

    def rewritten(self) -> list[str]:
        """List the columns into which the factors are written."""
        return [name for name in WEIGHT_COLUMNS if name in self._record.facts.saved or self.is_lent(name)]

    def stored(self, name: str, rows: Rows) -> np.ndarray:
        return _by_channel(self._data.cells(name, rows, np.float32))

    def original(self, name: str, rows: Rows) -> np.ndarray:
        """Give the weights without selfcal's factors, and with every edit of another program's."""
        if not self.is_scaled(name):
            return self.stored(name, rows)
        saved = self._saved(name, rows)
        unedited = self.original("WEIGHT", rows) if self.is_lent(name) else saved
        if not self.were_edited(name):
            return unedited
        stored, scale = self.stored(name, rows), self._applied_scale(name, rows)
        return np.where(_edited(stored, saved, scale), stored / scale if self._edits[name] else stored, unedited)

    def were_edited(self, name: str) -> bool:
        if name not in self._edits:
            record = self._record
            untouched = record.inferred or record.facts.rewriting or record.is_untouched(name)
            self._edits[name] = None if untouched or not self.is_scaled(name) else self._edits_hold_the_scale(name)
        return self._edits[name] is not None

    def forget_edits(self) -> None:
        """Take note that the saved weights now have them."""
        self._edits = dict.fromkeys(WEIGHT_COLUMNS)

    def scale(self, column: str | None, name: str, rows: Rows) -> np.ndarray | None:
        """Give the factors that the gains of a data column put on the weights, or None if it has none."""
        for prefix in (SCALE[name], SCALE["WEIGHT"]) if column else ():
            if f"{prefix}{column}" in self._data.complete:
                return _by_channel(self._data.cells_or(f"{prefix}{column}", rows, UNITY))
        return None

    def stored_scale(self, name: str, rows: Rows) -> np.ndarray | None:
        """Give the stored weights over the original ones, or None if they are the same."""
        name = name if self.is_scaled(name) and self._data.is_filled(name, rows) else "WEIGHT"
        if not self.is_scaled(name) or not self._data.is_filled(name, rows):
            return None
        return _factor(self.stored(name, rows), self.original(name, rows))

    def sigma_scale(self, rows: Rows) -> np.ndarray:
        """Give one over SIGMA squared, over the original WEIGHT."""
        return _factor(UNITY, self.stored("SIGMA", rows) ** 2 * self.original("WEIGHT", rows))

    def _saved(self, name: str, rows: Rows) -> np.ndarray:
        """Where nothing was saved, a spectrum takes the weight of its row, and a row its stored weight."""
        data, saved = self._data, self._record.facts.saved
        if name in saved and data.is_filled(SAVED + name, rows):
            with suppress(DataError):
                return self.stored(SAVED + name, rows)
        by_row = name != "WEIGHT" and "WEIGHT" in saved and data.is_filled("WEIGHT", rows)
        default = self._saved("WEIGHT", rows) if by_row else data.cells(name, rows, np.float32)
        return _by_channel(data.cells_or(SAVED + name, rows, default)) if name in saved else _by_channel(default)

    def _applied_scale(self, name: str, rows: Rows) -> np.ndarray:
        scale = self.scale(self._record.facts.applied, name, rows)
        return UNITY if scale is None else scale

    def _edits_hold_the_scale(self, name: str) -> bool | None:
        """Tell edits that kept the gains' factors, as a down-weighting or statwt does, from weights made without them.

        None means that there are no edits.
        """
        changes, factors = [], []
        for rows in self._data.stored():
            if not self._data.is_filled(name, rows):
                continue
            stored, saved, scale = np.broadcast_arrays(
                self.stored(name, rows), self._saved(name, rows), self._applied_scale(name, rows)
            )
            edited = _edited(stored, saved, scale).reshape(len(rows), -1)
            which = np.flatnonzero(edited.any(axis=1))[:_ROWS_OF_EVIDENCE]
            if len(which) or name not in self.rewritten():
                place = which, *np.unravel_index(edited[which].argmax(axis=1), stored.shape[1:])
                with np.errstate(all="ignore"):
                    changes.append(stored[place] / saved[place])
                factors.append(scale[place])
        if not changes:
            return None
        change, factor = np.concatenate(changes), np.concatenate(factors)
        return resembles(change, factor, np.ones_like(factor))


def resembles(values: np.ndarray, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether some positive values rise and fall as `one` does, at least as well as they do with `other`.

    Steps between neighbours are compared, on a logarithmic scale, so that exact agreement in most of them outweighs
    any further factor that is steady over runs of them.
    """
    with np.errstate(all="ignore"):
        ratios = np.log([values / one, values / other])
    steps = np.abs(np.diff(ratios[:, np.isfinite(ratios).all(axis=0)]))
    first, second = np.log(steps + 100 * _ROUNDING).sum(axis=1)
    return bool(first <= second)


def _factor(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        ratio = numerator / denominator
    return np.where(np.isfinite(ratio) & (ratio > 0), ratio, UNITY)


def _edited(stored: np.ndarray, saved: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return ~np.isclose(stored, saved * scale, rtol=_ROUNDING, atol=0, equal_nan=True) & (stored != saved)


def _by_channel(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1, values.shape[-1])
