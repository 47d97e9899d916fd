"""Keeping the process as small as what it holds."""

import ctypes
from contextlib import suppress


def release() -> None:
    """Give freed memory back to the system, which glibc by itself does only at the top of its heaps."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
