"""Sharing `--memory` among the program, its images, the visibilities and their sums."""

from __future__ import annotations

import ctypes
import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from selfcal.errors import UsageError
from selfcal.loop.policy import POLICY
from selfcal.synthesis.memory import imaging_bytes


@dataclass(frozen=True)
class Budget:
    """Bytes for the whole process, and those of them that the program and its images leave."""

    total: float
    spare: float

    @property
    def data(self) -> float:
        """The bytes for visibilities."""
        return POLICY.data_share * self.spare

    @property
    def cells(self) -> int:
        """The most cells of sums that decisions may rest on."""
        return int(POLICY.sums_share * self.spare / POLICY.bytes_per_cell)

    @property
    def bounds_the_process(self) -> bool:
        return self.spare < self.total


def budget(limit: float | None, size: int | None) -> Budget:
    """Share out the user's limit, or else the free memory, for images of some size; refuse if they cannot fit."""
    images = image_bytes(size or 0)
    fixed = POLICY.program_bytes + images
    if limit is not None and max(limit, images) < POLICY.no_process_bytes:
        return Budget(limit, limit)
    needed, free = fixed + POLICY.least_spare_bytes, free_bytes()
    total = max(POLICY.free_share * free, min(needed, free)) if limit is None else limit
    if total < needed:
        what = f"The program and images of {size} pixels need" if size else "The program needs"
        had = f"only {in_words(free)} are free" if limit is None else f"--memory is {in_words(limit)}"
        remedy = f"Give --memory {in_words(needed).replace(' ', '')} or more" + ", or a smaller --size" * bool(size)
        raise UsageError(f"{what} {in_words(needed)}, and {had}. {remedy}.")
    return Budget(total, total - fixed)


def image_bytes(size: int) -> float:
    return imaging_bytes(size)


def release() -> None:
    """Give freed memory back to the system, which glibc by itself does only at the top of its heaps."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def free_bytes() -> float:
    """Give what this process may still take, on the machine and in its container or batch job."""
    found = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")) if hasattr(os, "sysconf") else 4e9]
    with suppress(OSError, IndexError, ValueError):
        found.append(1024 * float(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            root, file = Path("/sys/fs/cgroup", controllers), "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (Path(name), *Path(name).parents):
                with suppress(OSError, ValueError):  # "max" is no limit
                    found.append(float((root / group.relative_to("/") / file).read_text()))
    return min(found)


def in_words(size: float) -> str:
    """Round up, so that the figure can be given back as a limit."""
    unit, name = next((each for each in ((1e9, "GB"), (1e6, "MB")) if size >= each[0]), (1e3, "kB"))
    step = 10 ** (math.floor(math.log10(size / unit)) - 1)
    return f"{math.ceil(size / unit / step - 1e-9) * step:g} {name}"
