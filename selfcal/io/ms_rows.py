"""Reading and writing the cells of scattered rows of a table."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

_LONG_RUN = 100
"""Rows. Selecting costs as much for this many as one more call of casacore does."""


class Places:
    """Ascending rows of a table, as a few evenly stepped runs if they form such, and else as a selection."""

    def __init__(self, table: Any, numbers: np.ndarray) -> None:
        self.numbers, steps = numbers, np.diff(numbers)
        step = int(steps.min()) if len(steps) else 1
        edges = [0, *(np.flatnonzero(steps != step) + 1).tolist(), len(numbers)]
        if len(edges) > 2 + len(numbers) // _LONG_RUN:
            table, numbers, step, edges = table.selectrows(numbers), np.zeros(1, int), 1, [0, len(numbers)]
        self._table = table
        self._runs = [(slice(a, b), (int(numbers[a]), b - a, step)) for a, b in pairwise(edges)]

    def get(self, name: str) -> np.ndarray:
        parts = [self._table.getcol(name, *where) for _, where in self._runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def get_into(self, name: str, values: np.ndarray) -> None:
        for own, where in self._runs:
            self._table.getcolnp(name, values[own], *where)

    def put(self, name: str, values: np.ndarray) -> None:
        for own, where in self._runs:
            self._table.putcol(name, values[own], *where)
