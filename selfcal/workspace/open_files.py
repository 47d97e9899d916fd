"""The files of a workspace, of which only a few are open at once."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np

from selfcal.errors import DataError
from selfcal.io.arrays import Arrays, Visibilities
from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_index import IndexPages
from selfcal.io.reading import open_dataset
from selfcal.visibilities import Dataset, Metadata

Item = TypeVar("Item")

KEPT_OPEN = 8
"""One of CASA's sets takes some 25 file descriptors, and macOS and many batch systems allow a process 256."""


class OpenFiles:
    """Opens files on demand, and closes all but the latest few and those that a pass is reading."""

    def __init__(self, pages: IndexPages | None, arrays: Mapping[Path, Visibilities | None]) -> None:
        self._pages = pages
        self._arrays = {path: Arrays(each) for path, each in arrays.items() if each}
        self._open: dict[Path, Dataset] = {}
        self._readers: Counter[Path] = Counter()
        self._metadata: dict[Path, Metadata] = {}
        self._buffers: list[np.ndarray] = []

    def get(self, path: Path) -> Dataset:
        """Give a file, which stays open until `KEPT_OPEN` others have been asked for."""
        self._open[path] = self._open.pop(path) if path in self._open else self._opened(path)
        for earlier in list(self._open)[:-KEPT_OPEN]:
            if not self._readers[earlier]:
                self._open.pop(earlier).close()
        return self._open[path]

    def read(self, path: Path, reader: Callable[[Dataset], Iterator[Item]]) -> Iterator[Item]:
        """Yield from a reader of a file, which stays open meanwhile."""
        self._readers[path] += 1
        try:
            yield from reader(self.get(path))
        finally:
            self._readers[path] -= 1

    def close(self) -> None:
        """Close every file, read or not. Each opens again when it is next asked for."""
        while self._open:
            self._open.popitem()[1].close()
        self._buffers.clear()

    def _opened(self, path: Path) -> Dataset:
        dataset = self._arrays.get(path) or open_dataset(path, self._metadata.get(path), self._pages)
        self._metadata[path] = dataset.metadata
        if isinstance(dataset, MeasurementSet):
            dataset.pool = self._buffers
        if not dataset.row_count:
            dataset.close()
            raise DataError(f"{path} has no rows. Check the step that wrote it.")
        return dataset
