"""Reading the `--model` of a fit."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from selfcal._paths import as_path
from selfcal._text import read_text
from selfcal.errors import UsageError
from selfcal.io.difmap import check_centre, difmap_rows, is_plainly_marked
from selfcal.modelfit.shapes import DISK, KINDS, RING
from selfcal.modelfit.starts import MILLIARCSECOND, Start, from_rows
from selfcal.sky.components import Components, Disk
from selfcal.sky.placed import Placed
from selfcal.tasks.models.naming import read_given
from selfcal.visibilities import Field

_MOST_BYTES = 2**20


def read_start(model: Any, field: Field) -> Start | None:
    if model is None:
        return None
    if isinstance(model, str | os.PathLike) and os.path.isfile(path := as_path(model)):
        small = path.stat().st_size < _MOST_BYTES
        if small and b"\0" not in path.read_bytes() and is_plainly_marked(text := read_text(path)):
            check_centre(text, path, field)
            return from_rows(*difmap_rows(text, path, KINDS.values()))
    ring = isinstance(model, str) and model.lower().partition(":")[0] == "ring"
    try:
        sky = read_given("disk" + model[4:] if ring else model).sky
    except UsageError:
        if not ring:
            raise
        raise UsageError(f"Cannot use --model {model}. Write it like ring:40uas or ring:40uas,0.6Jy.") from None
    if isinstance(sky, Disk):
        return from_rows(np.array([[sky.flux, 0, 0, sky.diameter / MILLIARCSECOND, 1, 0, RING if ring else DISK]]))
    sky = sky.model if isinstance(sky, Placed) and sky.follows else sky
    if not isinstance(sky, Components):
        raise UsageError(
            "A fit starts from components. Give a Difmap model, a source list or a shape, or --components."
        )
    east, north, _ = sky.directions(field).T / MILLIARCSECOND
    major, minor, angle = np.zeros((3, len(sky))) if sky.shape is None else sky.shape.T
    ratio = np.divide(minor, major, out=np.ones(len(sky)), where=major > 0)
    columns = np.hypot(east, north), np.degrees(np.arctan2(east, north)), major / MILLIARCSECOND, ratio
    return from_rows(np.column_stack([sky.flux, *columns, np.degrees(angle), major > 0]))
