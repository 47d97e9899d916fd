"""The one way in which selfcal compiles a kernel."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba.core import event


class _Announcer(event.Listener):
    """Says once why the first run is slow. Numba sends this event only when its cache cannot serve."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith(("selfcal.", "imaging.")):
            self.said = True
            logging.getLogger("selfcal").info("Compiling for this machine. This takes up to half a minute, once.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile with numba on first use, without the GIL, and cache the result wherever a folder is writable."""
    if function is None:
        return partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        return numba.njit(**options)(function)
