"""The one way in which this package compiles a kernel."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with numba on first use, and cache the result if any folder for it is writable.

    Multiplications and additions may be fused and reordered, but infinities keep their meaning.
    """
    jit = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract", "reassoc", "nsz"}}
    try:
        return numba.njit(cache=True, **jit)(function)  # type: ignore[call-overload]
    except RuntimeError:
        return numba.njit(**jit)(function)  # type: ignore[call-overload]
