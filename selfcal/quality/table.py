"""Sums that are labelled by integer keys, and can be summed further."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """Columns with one entry, or one row, for each entry of the `keys`, which are whole numbers from 0.

    Columns add when entries are merged, but those whose names begin with "peak" keep their largest.
    """

    keys: dict[str, np.ndarray]
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(next(iter(self.keys.values())))

    def __getitem__(self, name: str) -> np.ndarray:
        return self.keys[name] if name in self.keys else self.columns[name]

    def where(self, which: np.ndarray) -> Table:
        keys, columns = ({name: values[which] for name, values in each.items()} for each in (self.keys, self.columns))
        return Table(keys, columns)

    def having(self, **columns: np.ndarray) -> Table:
        """Give a table of the same keys with these columns alone."""
        return Table(self.keys, columns)

    def keyed(self, **keys: np.ndarray) -> Table:
        """Give the table with further keys."""
        return Table(self.keys | keys, self.columns)

    def by(self, *names: str) -> Table:
        """Merge the entries that agree in these keys, and sort them. The other keys are those of the first entry."""
        if not len(self):
            return self
        order, starts = self._runs(names)
        keys = {name: values[order[starts]] for name, values in self.keys.items()}
        return Table(keys, {name: _merged(name, values[order], starts) for name, values in self.columns.items()})

    def index(self, *names: str) -> np.ndarray:
        """Give the place of each entry in ``by(*names)``."""
        return np.unique(self._codes(names), return_inverse=True)[1] if len(self) else np.zeros(0, np.int64)

    def quantile(self, values: np.ndarray, share: float, *names: str) -> np.ndarray:
        """Give each entry the quantile of the finite `values` among the entries that share its keys; NaN if none."""
        index, finite = self.index(*names), np.isfinite(values)
        if not finite.any():
            return np.full(len(self), np.nan)
        ordered = values[finite][np.lexsort((values[finite], index[finite]))]
        counts = np.bincount(index[finite], minlength=index.max() + 1)
        place = np.cumsum(counts) - counts + share * np.maximum(counts - 1, 0)
        below, above = (ordered[np.minimum(side(place).astype(int), len(ordered) - 1)] for side in (np.floor, np.ceil))
        return np.where(counts > 0, (below + above) / 2, np.nan)[index]

    def _codes(self, names: Sequence[str]) -> np.ndarray:
        code = np.zeros(len(self), np.int64)
        for name in names:
            code = code * (int(self.keys[name].max()) + 1) + self.keys[name]
        return code

    def _runs(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        code = self._codes(names)
        order = np.argsort(code, kind="stable")
        return order, np.flatnonzero(np.diff(code[order], prepend=-1))


def join(tables: Sequence[Table]) -> Table:
    """Put one or more tables of the same form one after another."""
    keys = {name: np.concatenate([table.keys[name] for table in tables]) for name in tables[0].keys}
    return Table(keys, {name: np.concatenate([table[name] for table in tables]) for name in tables[0].columns})


def merge(tables: Sequence[Table], *names: str) -> Table:
    """Give ``join(tables).by(*names)``, and empty the tables as it goes, so that it takes little more memory."""
    keys = join([table.having() for table in tables])
    if not len(keys):
        return join(tables)
    (order, starts), columns = keys._runs(names), {}
    for name in list(tables[0].columns):
        columns[name] = _merged(name, np.concatenate([table.columns.pop(name) for table in tables])[order], starts)
    return keys.where(order[starts]).having(**columns)


def ratio(above: np.ndarray | float, below: np.ndarray | float, otherwise: float = 0.0) -> np.ndarray:
    """Divide where the divisor is positive."""
    above, below = np.broadcast_arrays(above, below)
    out = np.full(above.shape, otherwise, np.result_type(above, below, np.float32))
    return np.divide(above, below, out=out, where=below > 0)


def _merged(name: str, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    if name.startswith("peak"):
        return np.maximum.reduceat(values, starts)
    return np.add.reduceat(values, starts, dtype=np.result_type(values, np.float64))
