"""What selfcal stores beside the gains, in either format, and the version of that layout."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from selfcal._paths import PathLike
from selfcal.errors import DataError
from selfcal.gains.stored import StoredSums
from selfcal.gains.table import Gains, Quality, Solutions
from selfcal.visibilities import Setup, Window

FORMAT_VERSION = 1

_QUALITY_TYPES = {item.name: float for item in fields(Quality)} | {"verdict": np.int8, "certified": bool}


def check_version(version: Any, path: PathLike) -> None:
    """Refuse a file whose extras a later release wrote."""
    if int(version) > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, and this selfcal reads up to {FORMAT_VERSION}. Upgrade selfcal."
        )


def pack(part: Solutions) -> dict[str, np.ndarray]:
    """Name the optional arrays of one window, in types that both casacore and HDF5 store."""
    arrays = {"span": part.span, "group": part.group}
    if part.quality is not None:
        arrays |= {name: getattr(part.quality, name) for name in _QUALITY_TYPES}
    return {
        name: np.ascontiguousarray(array, dtype=float if array.dtype.kind == "f" else np.int32)
        for name, array in arrays.items()
        if array is not None
    }


def unpack(part: Solutions, arrays: Mapping[str, np.ndarray]) -> Solutions:
    """Give back to one window's solutions what `pack` took."""
    quality = None
    if "verdict" in arrays:
        quality = Quality(**{name: arrays[name].astype(kind) for name, kind in _QUALITY_TYPES.items()})
    group = arrays["group"].astype(np.int16) if "group" in arrays else None
    return replace(part, span=arrays.get("span"), group=group, quality=quality)


def pack_sums(gains: Gains) -> dict[str, np.ndarray]:
    """Give the stored sums, if any, with a total of the gains that they are relative to."""
    return gains.stored.pack() | {"total": _total(gains)} if gains.stored else {}


def unpack_sums(gains: Gains, arrays: Mapping[str, np.ndarray]) -> Gains:
    """Give back what `pack_sums` took, unless another program has since changed or flagged the gains."""
    rounding = 1e-5 * math.sqrt(sum(part.gain.size for part in gains.solutions))
    if not (arrays and np.allclose(arrays["total"], _total(gains), 1e-7, rounding)):
        return gains
    return replace(gains, stored=StoredSums.unpack(arrays))


def _total(gains: Gains) -> np.ndarray:
    """Add up the first and the last hand, which a format may repeat or exchange."""
    total = sum(np.where(part.flag, 1, part.gain)[..., [0, -1]].sum(dtype=complex) for part in gains.solutions)
    return np.array([total.real, total.imag])


def pack_hands(gains: Gains) -> dict[str, Any]:
    """Describe, as plain JSON values, what is known of the correlations that were solved."""
    setups = [[int(setup.window), list(setup.correlations)] for setup in gains.metadata.setups]
    return {"setups": setups, "by_place": gains.hands_by_place} if setups or gains.hands_by_place else {}


def unpack_hands(gains: Gains, packed: Mapping[str, Any]) -> Gains:
    """Give back what `pack_hands` took."""
    setups = tuple(Setup(window, tuple(names)) for window, names in packed.get("setups", ()))
    return replace(gains, metadata=replace(gains.metadata, setups=setups), hands_by_place=packed.get("by_place", False))


def solved_windows(gains: Gains) -> list[Window]:
    """Describe each window by its solutions' channels, or as one wide channel if it has no solutions."""
    windows = [whole_band(window) for window in gains.metadata.windows]
    for part in gains.solutions:
        if part.window >= 0:
            windows[part.window] = replace(windows[part.window], frequency=part.frequency, width=part.width)
    return windows


def whole_band(window: Window) -> Window:
    """Merge the channels of a window into one."""
    if not len(window.frequency):
        return window
    return replace(window, frequency=window.frequency.mean(keepdims=True), width=window.width.sum(keepdims=True))


def screen(gain: np.ndarray, flag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flag also the gains that cannot be divided by, and set every flagged gain to 1."""
    with np.errstate(over="ignore"):
        gain = gain.astype(np.complex64)
    flag = flag | ~np.isfinite(gain) | (gain == 0)
    return np.ascontiguousarray(np.where(flag, np.complex64(1), gain)), np.ascontiguousarray(flag)
