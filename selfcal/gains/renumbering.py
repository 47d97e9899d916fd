"""Gains in the numbering of one file, for programs that go by number."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np

from selfcal.gains.table import Gains, Quality, Solutions
from selfcal.visibilities import Metadata

_ANTENNA_LISTS = ("antennas_without_data", "stranded_antennas", "preferred_antennas")
_OF_EACH_ANTENNA = {"gain": 1, "flag": True}
"""What an antenna without solutions holds, where that is not zero."""


def renumbered(
    gains: Gains,
    metadata: Metadata,
    antennas: np.ndarray,
    own_fields: np.ndarray,
    windows: np.ndarray,
    times: tuple[float, float] = (-np.inf, np.inf),
) -> Gains:
    """Keep the solutions of another metadata's windows whose intervals overlap `times`, and number them as it does.

    The three arrays give the index in `gains` of each of its antennas, fields and windows; -1 for a new antenna.
    """
    new_antenna = _inverse(antennas, len(gains.metadata.antenna_names))
    new_field = np.maximum(_inverse(own_fields, len(gains.metadata.fields)), 0)
    solved = {part.window: part for part in gains.solutions}
    parts = []
    for window, old in enumerate(windows.tolist()):
        if old in solved and len((part := _during(solved[old], times)).time):
            arrays: dict[str, Any] = {
                name: np.where((antennas >= 0)[:, None], values[:, :, antennas], _OF_EACH_ANTENNA.get(name, 0)).astype(
                    values.dtype, order="C"
                )
                for name, values in vars(part).items()
                if np.ndim(values) == 4
            }
            field = np.where(part.field < 0, part.field, new_field[part.field])
            parts.append(replace(part, window=window, field=field, reference=new_antenna[part.reference], **arrays))
    settings = dict(gains.settings)
    for name in set(_ANTENNA_LISTS) & set(settings):
        settings[name] = [int(new) for new in new_antenna[settings[name]] if new >= 0]
    absent = {*settings.get("antennas_without_data", ()), *np.flatnonzero(antennas < 0).tolist()}
    settings["antennas_without_data"] = sorted(absent)
    whole = np.array_equal(windows, np.arange(len(gains.metadata.windows))) and np.isinf(times).all()
    stored = replace(gains.stored, pairs=new_antenna[gains.stored.pairs]) if gains.stored and whole else None
    return replace(gains, metadata=metadata, solutions=tuple(parts), settings=settings, stored=stored)


def as_imported(gains: Gains) -> Gains:
    """Give each antenna the row that CASA's importuvfits gives it, which leaves blank rows for skipped numbers."""
    old = gains.metadata
    if not old.antenna_rows:
        return gains
    antennas = _inverse(np.array(old.antenna_rows), max(old.antenna_rows) + 1)[:-1]
    metadata = replace(
        old,
        antenna_names=tuple(old.antenna_names[index] if index >= 0 else "" for index in antennas),
        antenna_positions=old.antenna_positions[antennas] * (antennas >= 0)[:, None],
        dish_diameters=old.dish_diameters[antennas] * (antennas >= 0),
        antenna_rows=(),
        mounts=(),
        feed_angles=(),
    )
    return renumbered(gains, metadata, antennas, np.arange(len(old.fields)), np.arange(len(old.windows)))


def _inverse(indices: np.ndarray, count: int) -> np.ndarray:
    """Give the first place of each of `count` indices, -1 where it has none, and a last entry that takes -1 to -1."""
    places = np.full(count + 1, -1, dtype=np.int32)
    places[indices[::-1]] = np.arange(len(indices))[::-1]
    places[-1] = -1
    return places


def _during(part: Solutions, times: tuple[float, float]) -> Solutions:
    spans = np.column_stack([part.time] * 2) if part.span is None else part.span
    kept = (spans[:, 1] >= times[0]) & (spans[:, 0] <= times[1])
    arrays: dict[str, Any] = {
        name: values[kept]
        for name, values in vars(part).items()
        if isinstance(values, np.ndarray) and name not in ("frequency", "width")
    }
    quality = part.quality and Quality(*(getattr(part.quality, item.name)[kept] for item in fields(Quality)))
    return replace(part, quality=quality, **arrays)
