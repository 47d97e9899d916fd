"""Recognising the same antenna, field or window in two files."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from selfcal.visibilities import Field, Metadata, Window

Item = TypeVar("Item")

_SAME_DIRECTION = 1e-11  # radians, 2 microarcseconds: the rounding of a header, and below any array's resolution


def positions(items: Sequence[Item], known: Sequence[Item], same: Callable[[Item, Item], bool]) -> np.ndarray:
    """Give the index in `known` of each item, -1 if it is not there. An item keeps its own index if it can."""

    def position(index: int, item: Item) -> int:
        order = [index, *range(len(known))] if index < len(known) else range(len(known))
        return next((place for place in order if same(item, known[place])), -1)

    return np.array([position(index, item) for index, item in enumerate(items)], dtype=np.int32)


def same_field(first: Field, second: Field) -> bool:
    east = np.angle(np.exp(1j * (first.ra - second.ra))) * np.cos(first.dec)
    return bool(np.hypot(east, first.dec - second.dec) < _SAME_DIRECTION)


def same_window(first: Window, second: Window) -> bool:
    return first.frequency.shape == second.frequency.shape and np.allclose(first.frequency, second.frequency, 1e-9, 0)


def merge(parts: Sequence[Metadata]) -> tuple[Metadata, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """Join several files' metadata, and map each file's antennas, fields and windows into the result.

    The first file keeps its numbering.
    """
    first = parts[0]
    antennas = list(zip(first.antenna_names, first.antenna_positions, first.dish_diameters, strict=True))
    fields, windows = list(first.fields), list(first.windows)
    maps = []
    for part in parts:
        own = list(zip(part.antenna_names, part.antenna_positions, part.dish_diameters, strict=True))
        antenna_map = _extend(antennas, own, lambda one, other: one[0] == other[0])
        maps.append(
            (antenna_map, _extend(fields, part.fields, same_field), _extend(windows, part.windows, same_window))
        )
    if len(parts) == 1:
        return first, maps
    names, places, diameters = zip(*antennas, strict=True)
    unchanged = (len(names), len(fields), len(windows)) == (
        len(first.antenna_names),
        len(first.fields),
        len(first.windows),
    )
    path = first.path if unchanged else None
    return Metadata(
        path, first.telescope, names, np.array(places), np.array(diameters), tuple(fields), tuple(windows)
    ), maps


def _extend(known: list[Item], items: Sequence[Item], same: Callable[[Item, Item], bool]) -> np.ndarray:
    found = positions(items, known, same)
    for index in np.flatnonzero(found < 0).tolist():
        found[index] = len(known)
        known.append(items[index])
    return found
