"""Where the fields of a Measurement Set or a gain table point: at a fixed place, or along a track."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from selfcal.errors import DataError
from selfcal.visibilities import Field

LOST_EPHEMERIS = "COMET"
"""casacore's frame for an offset from a moving body: that of a field whose ephemeris is missing."""

_LARGEST_OFFSET = 0.02  # radians, the width of a mosaic: a larger direction is a place on the sky
_FRAME_CODES = {0: "J2000", 3: "APP", 4: "B1950", 5: "B1950_VLA", 8: "GALACTIC", 10: "AZEL", 12: "AZELGEO", 21: "ICRS"}
_ALIASES = {"B1950_VLA": "B1950"}  # the same equinox; only the epoch assumed on conversion to J2000 differs
_EPHEMERIS_FRAMES = ("J2000", "B1950", "APP", "ICRS", "TOPO")
_SEARCHED_ROWS = 2**18


def read_fields(folder: Path, opened: Callable[[Path], Any], main: Any) -> tuple[Field, ...]:
    """Read the FIELD table at `folder`. A moving field is placed at its first time in the table `main`."""
    with opened(folder) as table:
        count = table.nrows()
        ephemerides = [_ephemeris_of(table, row, folder) for row in range(count)]
        terms = [_terms(table, row) for row in range(count)]
        moving = [row for row in range(count) if ephemerides[row] or terms[row][1:].any()]
        starts, fields = _first_times(main, moving), []
        for row, ephemeris in enumerate(ephemerides):
            origin, frame = table.getcell("TIME", row), _frame(table, row)
            time = starts.get(row, origin)
            ra, dec = np.polynomial.polynomial.polyval(time - origin, terms[row])
            if ephemeris:  # the stored direction is an offset on the sky from the body
                with opened(ephemeris) as track:
                    body_ra, body_dec, frame = _on_track(track, time, frame)
                ra, dec = body_ra + ra / np.cos(body_dec), body_dec + dec
            lost = not ephemeris and _ephemeris_number(table, row) >= 0 and np.hypot(ra, dec) < _LARGEST_OFFSET
            frame = LOST_EPHEMERIS if lost else _ALIASES.get(frame, frame)
            name = table.getcell("NAME", row).strip()
            fields.append(Field(name, float(ra), float(dec), frame, row in moving or bool(lost)))
    return tuple(fields)


def _terms(table: Any, row: int) -> np.ndarray:
    if not table.iscelldefined("PHASE_DIR", row):
        return np.zeros((1, 2))
    return table.getcell("PHASE_DIR", row)[: 1 + max(0, table.getcell("NUM_POLY", row))]


def _frame(table: Any, row: int) -> str:
    measure = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
    if "VarRefCol" not in measure:
        return measure.get("Ref", "J2000")
    code = table.getcell(measure["VarRefCol"], row)
    frames = dict(zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True)) or _FRAME_CODES
    return code if isinstance(code, str) else frames.get(code, "J2000")


def _ephemeris_of(table: Any, row: int, folder: Path) -> Path | None:
    return min(folder.glob(f"EPHEM{_ephemeris_number(table, row)}_*.tab"), default=None)


def _ephemeris_number(table: Any, row: int) -> int:
    return table.getcell("EPHEMERIS_ID", row) if "EPHEMERIS_ID" in table.colnames() else -1


def _on_track(track: Any, time: float, frame: str) -> tuple[float, float, str]:
    if not track.nrows() or not {"MJD", "RA", "DEC"} <= set(track.colnames()):
        raise DataError(f"The ephemeris {track.name()} lists no positions. Attach it again, with CASA's fixplanets.")
    days, ra, dec = track.getcol("MJD"), np.radians(track.getcol("RA")), np.radians(track.getcol("DEC"))
    system = str(track.getkeyword("posrefsys")) if "posrefsys" in track.keywordnames() else ""
    frame = next((name for name in _EPHEMERIS_FRAMES if name in system), frame)
    day = time / 86_400
    return float(np.interp(day, days, np.unwrap(ra)) % (2 * np.pi)), float(np.interp(day, days, dec)), frame


def _first_times(main: Any, fields: list[int]) -> dict[int, float]:
    """Give the earliest time of each field in the first block of rows that has it."""
    found: dict[int, float] = {}
    for start in range(0, main.nrows() if fields else 0, _SEARCHED_ROWS):
        count = min(_SEARCHED_ROWS, main.nrows() - start)
        ids = main.getcol("FIELD_ID", start, count)
        if new := set(np.unique(ids).tolist()).intersection(fields).difference(found):
            times = main.getcol("TIME", start, count)
            found |= {field: float(times[ids == field].min()) for field in new}
        if len(found) == len(fields):
            break
    return found
