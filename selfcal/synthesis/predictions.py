"""A model's visibilities, remembered from pass to pass: a round of self-calibration needs them several times."""

from __future__ import annotations

import hashlib
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from selfcal.io.spool import Spool, Spooled

if TYPE_CHECKING:
    from selfcal.workspace.workspace import Workspace

REMEMBERED_MODELS = 2  # the model on trial, and the one to fall back on


class Predictions:
    """The latest models' visibilities, for as long as the UVW arrays that they belong to exist.

    Data held in memory present the same arrays each time, and so are predicted once. Nothing is pickled.
    """

    def __init__(self, models: int = REMEMBERED_MODELS) -> None:
        self._models = models
        self._entries: dict[tuple[int, bytes], list[tuple[object, float, np.ndarray]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictions, ()

    def find(self, model: object, uvw: np.ndarray, frequency: np.ndarray) -> np.ndarray | None:
        entries = self._entries.get((id(uvw), frequency.tobytes()), ())
        return next((vis for known, check, vis in entries if known is model and check == uvw.sum()), None)

    def add(self, model: object, uvw: np.ndarray, frequency: np.ndarray, vis: np.ndarray) -> None:
        key = id(uvw), frequency.tobytes()
        if key not in self._entries:
            weakref.finalize(uvw, self._entries.pop, key, None)
        self._entries[key] = [(model, uvw.sum(), vis.copy()), *self._entries.get(key, ())][: self._models]


class SpooledPredictions(Predictions):
    """The latest model's visibilities on disk, known by a digest of their UVW, until the workspace is closed."""

    def __init__(self, workspace: Workspace) -> None:
        self._new_spool: Callable[[], Spool] | None = partial(Spool, workspace.folder)
        self._lock = threading.Lock()
        self._model: object = None
        self._spool: Spool | None = None
        self._spooled: dict[bytes, Spooled[np.ndarray] | None] = {}
        workspace.on_close(self._forget)

    def find(self, model: object, uvw: np.ndarray, frequency: np.ndarray) -> np.ndarray | None:
        with self._lock:
            spooled = self._spooled if model is self._model else {}
        found = spooled and spooled.get(_digest(uvw, frequency))
        return found.load() if found else None

    def add(self, model: object, uvw: np.ndarray, frequency: np.ndarray, vis: np.ndarray) -> None:
        with self._lock:
            if model is not self._model:
                self._model, self._spool, self._spooled = model, self._new_spool() if self._new_spool else None, {}
            spool, spooled = self._spool, self._spooled
        if spool:
            spooled[_digest(uvw, frequency)] = spool.put(vis)

    def _forget(self) -> None:
        self._model, self._spool, self._spooled, self._new_spool = None, None, {}, None


def _digest(uvw: np.ndarray, frequency: np.ndarray) -> bytes:
    digest = hashlib.sha256(f"{uvw.shape}{uvw.dtype}{frequency.dtype}".encode() + frequency.tobytes())
    digest.update(np.ascontiguousarray(uvw).data)
    return digest.digest()
