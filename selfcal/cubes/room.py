"""Whether the disk and the memory can hold the cubes, and how many planes can be made at once."""

from __future__ import annotations

import shutil
from pathlib import Path

from selfcal._words import bytes_in_words
from selfcal.cubes.axes import Axis
from selfcal.cubes.fits import cube_bytes
from selfcal.errors import UsageError

SLAB_SHARE = 0.3  # of the memory, for the visibilities of a slab; the pass that sorts them takes as much again
_BYTES_PER_PIXEL, _BYTES_PER_SAMPLE = 120, 120  # while a plane is deconvolved


def check_disk(folder: Path, axes: list[Axis], size: int, files: int) -> None:
    """Refuse cubes that the disk cannot hold, with so many `files` for each."""
    needed = files * sum(cube_bytes(size, axis) for axis in axes)
    free = shutil.disk_usage(next(each for each in (folder.resolve(), *folder.resolve().parents) if each.exists())).free
    if needed > free:
        raise UsageError(
            f"{sum(axis.count for axis in axes)} planes of {size} pixels need {bytes_in_words(needed)}, and the "
            f"disk of {folder} has {bytes_in_words(free)} free. Give fewer --cube-channels, a larger --cube-bin, "
            "a smaller --size or another --out."
        )


def planes_at_once(axes: list[Axis], size: int, memory: float) -> int:
    """Count the planes that fit beside a slab, and refuse if not even one does."""
    plane = _BYTES_PER_PIXEL * size**2 + _BYTES_PER_SAMPLE * max(axis.plane_samples for axis in axes)
    if (needed := plane / (1 - SLAB_SHARE)) > memory:
        raise UsageError(
            f"One plane of the cube needs {bytes_in_words(needed)}, and --memory leaves it {bytes_in_words(memory)}. "
            "Give more --memory, or a smaller --size or --cube-bin."
        )
    return int(memory / needed)
