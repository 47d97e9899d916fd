"""Recognising the same antenna, field or window in two files."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import numpy as np

from selfcal.visibilities import Field, Metadata, Setup, Window

Item = TypeVar("Item")

_SAME_DIRECTION = 1e-11  # radians, 2 microarcseconds: the rounding of a header, and below any array's resolution
_SAME_PLACE = 1e-4  # metres: less than any correction of an antenna's position


def positions(items: Sequence[Item], known: Sequence[Item], same: Callable[[Item, Item], bool]) -> np.ndarray:
    """Give the index in `known` of each item, -1 if it is not there. An item keeps its own index if it can."""

    def position(index: int, item: Item) -> int:
        order = [index, *range(len(known))] if index < len(known) else range(len(known))
        return next((place for place in order if same(item, known[place])), -1)

    return np.array([position(index, item) for index, item in enumerate(items)], dtype=np.int32)


def namesakes(data: Metadata, other: Metadata) -> list[list[int]]:
    """List for each antenna those of `other` that it may be.

    They have its name, in any letter case if none has it exactly. Of several, those nearest to it count, and of
    those the one of its own index. A blank name matches by index alone.
    """
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    for index, name in enumerate(other.antenna_names):
        exact.setdefault(name, []).append(index)
        if name not in data.antenna_names:
            folded.setdefault(name.casefold(), []).append(index)
    choices = []
    for own, name in enumerate(data.antenna_names):
        rows = exact.get(name) or folded.get(name.casefold(), [])
        if not name:
            rows = [own] if own in rows else []
        if len(rows) > 1:
            distance = np.linalg.norm(other.antenna_positions[rows] - data.antenna_positions[own], axis=1)
            rows = [row for row, far in zip(rows, distance > distance.min() + _SAME_PLACE, strict=True) if not far]
        choices.append(
            [own] if own in rows and len(exact[other.antenna_names[own]]) == data.antenna_names.count(name) else rows
        )
    return choices


def same_field(first: Field, second: Field) -> bool:
    if first.moving and second.moving:
        return first.name == second.name
    east = np.angle(np.exp(1j * (first.ra - second.ra))) * np.cos(first.dec)
    return bool(np.hypot(east, first.dec - second.dec) < _SAME_DIRECTION)


def same_window(first: Window, second: Window) -> bool:
    return first.frequency.shape == second.frequency.shape and np.allclose(first.frequency, second.frequency, 1e-9, 0)


def merge(parts: Sequence[Metadata]) -> tuple[Metadata, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """Join several files' metadata, and map each file's antennas, fields and windows into the result.

    The first file keeps its numbering.
    """
    whole = parts[0]
    fields, windows = list(whole.fields), list(whole.windows)
    maps, setups = [], list(whole.setups)
    for part in parts:
        antennas = np.array([rows[0] if rows else -1 for rows in namesakes(part, whole)], dtype=np.int32)
        if (new := antennas < 0).any():
            antennas[new] = len(whole.antenna_names) + np.arange(new.sum())
            whole = replace(
                whole,
                antenna_names=(*whole.antenna_names, *compress(part.antenna_names, new)),
                antenna_positions=np.concatenate([whole.antenna_positions, part.antenna_positions[new]]),
                dish_diameters=np.concatenate([whole.dish_diameters, part.dish_diameters[new]]),
                antenna_rows=(),
            )
        maps.append((antennas, _extend(fields, part.fields, same_field), _extend(windows, part.windows, same_window)))
        own = (Setup(int(maps[-1][2][setup.window]), setup.correlations) for setup in part.setups)
        setups += [setup for setup in own if setup not in setups]
    if len(parts) == 1:
        return whole, maps
    unchanged = whole is parts[0] and (len(fields), len(windows)) == (len(whole.fields), len(whole.windows))
    path = whole.path if unchanged else None
    return replace(whole, path=path, fields=tuple(fields), windows=tuple(windows), setups=tuple(setups)), maps


def _extend(known: list[Item], items: Sequence[Item], same: Callable[[Item, Item], bool]) -> np.ndarray:
    found = positions(items, known, same)
    for index in np.flatnonzero(found < 0).tolist():
        found[index] = len(known)
        known.append(items[index])
    return found
