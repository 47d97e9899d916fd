"""Recognising the same antenna, field or window in two files."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, compress
from typing import TypeVar

import numpy as np

from selfcal.visibilities import Field, Metadata, Setup, Window

Item = TypeVar("Item")

_SAME_DIRECTION = 1e-11  # radians, 2 microarcseconds: the rounding of a header, and below any array's resolution
_SAME_PLACE = 1e-4  # metres: less than any correction of an antenna's position


def positions(items: Sequence[Item], known: Sequence[Item], same: Callable[[Item, Item], bool]) -> np.ndarray:
    """Give the index in `known` of each item, -1 if it is not there.

    Of several that match, one that is equal in every respect comes first, and then the item's own index.
    """

    def position(index: int, item: Item) -> int:
        order = [index, *range(len(known))] if index < len(known) else range(len(known))
        equal = (place for place in order if item == known[place])
        return next((place for place in chain(equal, order) if same(item, known[place])), -1)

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
    """Tell whether two fields have one phase centre, or one is the other as a copy of its FIELD table gives it."""
    if first.moving and second.moving:
        return first.name == second.name
    one, other = (first.ra, first.dec), (second.ra, second.dec)
    if (first.listed is None) != (second.listed is None) and _coincide(first.listed or one, second.listed or other):
        return True
    return _coincide(one, other)


def _same_pointing(first: Field, second: Field) -> bool:
    """The pointings of a mosaic stay apart when they share a phase centre, or follow one body under one name."""
    if first.moving and second.moving and first.listed and second.listed:
        return first.name == second.name and _coincide(first.listed, second.listed)
    one, other = (replace(field.pointing_centre, listed=None) for field in (first, second))
    return same_field(first, second) and same_field(one, other)


def _coincide(one: tuple[float, float], other: tuple[float, float]) -> bool:
    east = np.angle(np.exp(1j * (one[0] - other[0]))) * np.cos(one[1])
    return bool(np.hypot(east, one[1] - other[1]) < _SAME_DIRECTION)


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
                mounts=(*whole.mounts, *compress(part.mounts, new)) if whole.mounts and part.mounts else (),
                feed_angles=(*whole.feed_angles, *compress(part.feed_angles, new))
                if whole.feed_angles and part.feed_angles
                else (),
            )
        own_fields = _extend(fields, part.fields, _same_pointing)
        maps.append((antennas, own_fields, _extend(windows, part.windows, same_window)))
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
