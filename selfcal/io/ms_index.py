"""The index columns of a Measurement Set, read from it once however many passes need them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

from selfcal.io.spool import Spool, Spooled

Columns = list[np.ndarray]

PAGE_ROWS = 2**16
MEMORY_BYTES = 2**25
"""What the pages of all sets may take in memory: half a million rows. The rest go to a spool."""


class IndexPages:
    """Remembers the index columns of some sets, in pages of rows. Their arrays are shared, and never changed."""

    def __init__(self, near: Path) -> None:
        self._spool, self._held = Spool(near), 0
        self._pages: dict[tuple[Path, int], Columns | Spooled[Columns] | None] = {}
        self._last: tuple[tuple[Path, int], Columns] | None = None

    def columns(self, path: Path, start: int, stop: int, count: int, read: Callable[[np.ndarray], Columns]) -> Columns:
        """Give rows `start` up to `stop` of a table of `count` rows. `read` gives the columns of some row numbers."""
        pieces = []
        for first in range(start - start % PAGE_ROWS, stop, PAGE_ROWS):
            page = self._page((path, first), np.arange(first, min(first + PAGE_ROWS, count)), read)
            pieces.append([values[max(start - first, 0) : stop - first] for values in page])
        return pieces[0] if len(pieces) == 1 else [np.concatenate(each) for each in zip(*pieces, strict=True)]

    def _page(self, key: tuple[Path, int], numbers: np.ndarray, read: Callable[[np.ndarray], Columns]) -> Columns:
        if self._last and self._last[0] == key:
            return self._last[1]
        if (page := self._pages.get(key)) is None:
            page = read(numbers)
            self._held += sum(values.nbytes for values in page)
            self._pages[key] = page if self._held <= MEMORY_BYTES else self._spool.put(page)
        self._last = key, page.load() if isinstance(page, Spooled) else page
        return self._last[1]
