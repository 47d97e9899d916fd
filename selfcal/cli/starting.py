"""Settings of the whole process, which only selfcal's own command may make."""

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_the_heap_small() -> None:
    """Have glibc map by itself each array for which numpy asks for huge pages. In a heap they leave large holes."""
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**22)
        mallopt(_M_TRIM_THRESHOLD, 2**25)
