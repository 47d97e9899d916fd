"""Arrays set aside on disk, to be read back at the speed of the disk."""

from __future__ import annotations

import os
import pickle
import shutil
import tempfile
import threading
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

Value = TypeVar("Value")

_SPARE = 2**30
"""Bytes that a spool leaves free on its disk."""


class Spool:
    """A nameless file, which the system frees when nothing refers to it any more, even after a kill.

    It lies in TMPDIR if that is set, else in the folder `near`, else in the system's temporary folder: that is often
    small, or is itself memory. `put` gives None once there is no room, and the caller has to do without.
    """

    def __init__(self, near: Path, expected: float = 0) -> None:
        self.near, self._expected, self._full = near, expected, False
        self._file: Any = None
        self._lock = threading.Lock()

    def put(self, value: Value) -> Spooled[Value] | None:
        if self._full:
            return None
        buffers: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        try:
            with self._lock:
                start = self._append(buffers)
        except OSError:
            self._full = True
            return None
        return Spooled(self, start, outline, tuple(len(buffer.raw()) for buffer in buffers))

    def read(self, start: int, sizes: tuple[int, ...]) -> list[np.ndarray]:
        buffers = [np.empty(size, np.uint8) for size in sizes]
        for buffer in buffers:
            left = buffer.data
            while len(left):
                if not (count := self._read_into(left, start)):
                    raise OSError(f"a scratch file in {self._folder} was cut short")
                left, start = left[count:], start + count
        return buffers

    def _read_into(self, buffer: memoryview, start: int) -> int:
        if hasattr(os, "preadv"):  # threads can then read at once
            return os.preadv(self._file.fileno(), [buffer], start)
        with self._lock:
            self._file.seek(start)
            return self._file.readinto(buffer)

    def _append(self, buffers: list[pickle.PickleBuffer]) -> int:
        self._file = self._file or self._open()
        start = self._file.seek(0, os.SEEK_END)
        if shutil.disk_usage(self._folder).free < _SPARE:
            raise OSError
        for buffer in buffers:
            left = buffer.raw()
            while len(left):
                left = left[self._file.write(left) :]
        return start

    def _open(self) -> Any:
        system = Path(tempfile.gettempdir())
        for self._folder in (system, self.near) if "TMPDIR" in os.environ else (self.near, system):  # noqa: B020
            if os.access(self._folder, os.W_OK) and shutil.disk_usage(self._folder).free > self._expected + _SPARE:
                file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
                weakref.finalize(self, file.close)
                return file
        raise OSError


@dataclass(frozen=True, eq=False)
class Spooled(Generic[Value]):
    """A value whose arrays are in a spool."""

    spool: Spool
    start: int
    outline: bytes
    sizes: tuple[int, ...]

    def load(self) -> Value:
        """Give a new copy."""
        return pickle.loads(self.outline, buffers=self.spool.read(self.start, self.sizes))
