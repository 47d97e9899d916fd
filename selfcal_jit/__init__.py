"""The one way in which `selfcal` and `imaging` compile a kernel. It is private to those two."""

import logging
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

REORDER = {"reassoc", "contract", "nsz"}
"""A value of `fastmath` that lets sums vectorise, while infinities and NaN keep their meaning."""


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile with numba on first use, without the GIL, and cache the result wherever a folder is writable."""
    if function is None:
        return partial(kernel, **options)
    compiled = numba.njit(**{"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options})(function)
    if isinstance(compiled, Dispatcher):  # NUMBA_DISABLE_JIT leaves the plain function
        try:
            vars(compiled)["_cache"] = _Cache(function)
        except RuntimeError:
            logging.getLogger("selfcal").debug("No folder is writable, so %s is not cached.", function.__name__)
    return compiled


class _Cache(FunctionCache):
    """Numba's cache, made quicker to load and safe across upgrades."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # A kernel holds the code of those that it calls, but numba watches only the kernel's own file.
        callees = [value.py_func for value in function.__globals__.values() if isinstance(value, Dispatcher)]
        folders = {Path(code.__code__.co_filename).parent for code in [function, *callees]}
        self._cache_file._source_stamp = [_checksum(folder) for folder in sorted(folders)]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first load its whole compiler, which takes half a second. Compiled code needs only its runtime.
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


@cache
def _checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(file.read_bytes() for file in sorted(folder.glob("*.py"))))


class _Announcer(event.Listener):
    """Says once why the first run is slow. Numba sends this event only when its cache cannot serve."""

    said = False

    def on_start(self, event: event.Event) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith(("selfcal.", "imaging.")):
            self.said = True
            logging.getLogger("selfcal").info("Compiling for this machine. This takes up to half a minute, once.")

    def on_end(self, event: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
