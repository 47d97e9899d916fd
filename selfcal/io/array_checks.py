"""From the arrays that a user gives to those that selfcal reads, or else to an error that says what is wrong."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from selfcal.errors import UsageError
from selfcal.visibilities import Field

CORRELATIONS = ("RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY", "I", "Q", "U", "V")
MOST_INDEX = 2**20
_FRAMES = {"icrs": "ICRS", "fk5": "J2000", "fk4": "B1950"}


def samples(given: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    values = _array(given, name, "iufc", "Jy")
    if values.ndim != 3 or not values.size or values.shape != (shape or values.shape):
        raise UsageError(f"{name} has the shape {values.shape}. Give it as {shape or '(row, channel, correlation)'}.")
    return values.astype(np.complex64, copy=False)


def numbers(given: Any, name: str, shape: tuple[int, ...], unit: str, *, repeats: bool = False) -> np.ndarray:
    """Give floats of some shape. With `repeats`, fewer axes will do."""
    values = _array(given, name, "iuf", unit)
    if values.shape != (shape[len(shape) - values.ndim :] if repeats else shape):
        raise UsageError(f"{name} has the shape {values.shape}. Give it as {shape}, in {unit}.")
    return np.broadcast_to(values, shape).astype(float)


def times(given: Any, rows: int) -> np.ndarray:
    values = numbers(given.utc.mjd * 86400 if hasattr(given, "mjd") else given, "time", (rows,), "s")
    if not np.isfinite(values).all():
        raise UsageError("Some times are not finite. Give MJD seconds, or leave those rows out.")
    return values


def indices(given: Any, name: str, rows: int) -> np.ndarray:
    values = _array(given, name, "iuf")
    if values.shape not in ((), (rows,)):
        raise UsageError(f"{name} has the shape {values.shape}. Give one number for each of the {rows} rows.")
    least, most = (-1, 2**31 - 1) if name in ("scan", "observation") else (0, MOST_INDEX)
    if not ((values >= least) & (values <= most) & (values == np.round(values))).all():
        raise UsageError(f"{name} must hold whole numbers from 0 to {most}. Number them as a Measurement Set does.")
    return np.broadcast_to(values, rows).astype(np.int32)


def frequencies(given: Any, windows: int, channels: int) -> np.ndarray:
    values = np.atleast_1d(_array(given, "frequency", "iuf", "Hz"))
    values = numbers(values, "frequency", (windows, channels)[windows == 1 and values.ndim == 1 :], "Hz")
    if not (np.isfinite(values) & (values > 0)).all():
        raise UsageError("Some frequencies are not positive and finite. Give each channel's, in Hz.")
    return values


def per_sample(given: Any, name: str, shape: tuple[int, ...], kind: type) -> np.ndarray:
    """Give (row, channel or 1, correlation), from a shape that broadcasts, or one that starts with the rows."""
    values, (rows, _, correlations) = _array(given, name, "biuf"), shape
    own = values.shape
    broadcasts = len(own) <= 3 and all(size in (1, full) for size, full in zip(own[::-1], shape[::-1], strict=False))
    by_row = own in ((rows,), (rows, 1), (rows, correlations))
    if by_row and broadcasts and rows > 1:
        raise UsageError(f"The first axis of {name}, {own}, could be the rows or not. Give it three axes.")
    if not (by_row or broadcasts):
        raise UsageError(f"{name} has the shape {own}. Give one that broadcasts against {shape}, or {shape[::2]}.")
    values = values.reshape((rows, 1, -1) if by_row else (1,) * (3 - len(own)) + own).astype(kind, copy=False)
    full = (rows, values.shape[1], correlations)
    return values if values.shape == full else np.broadcast_to(values, full)


def correlations(given: Any, count: int) -> tuple[str, ...]:
    listed = given.replace(",", " ").split() if isinstance(given, str) else given if np.iterable(given) else [given]
    names = tuple(str(name).upper() for name in listed)
    if len(set(names)) != count or len(names) != count or not set(names) <= set(CORRELATIONS):
        raise UsageError(
            f"The correlations {', '.join(names)} do not name the {count} of the data's last axis. Give a different "
            f"one of {', '.join(CORRELATIONS)} for each."
        )
    return names


def antenna_names(given: Any, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(map(str, range(count)))
    if isinstance(given, str) or not np.iterable(given) or len(names := tuple(map(str, given))) < count:
        raise UsageError(f"The rows number {count} antennas. Give a list of at least as many antenna_names.")
    return names


def mounts(given: Any, count: int) -> tuple[str, ...]:
    if np.shape(given) not in ((), (count,)):
        raise UsageError(f"mounts has the shape {np.shape(given)}. Give one name, or one for each of {count} antennas.")
    return tuple(str(each).upper() for each in np.broadcast_to(given, count))


def fields(given: Any, count: int) -> tuple[Field, ...]:
    if given is None and count == 1:
        return (Field("", 0.0, 0.0),)
    several = isinstance(given, list | tuple) and all(isinstance(each, Field | list | tuple) for each in given)
    several |= not getattr(given, "isscalar", True) and hasattr(given, "frame")
    several |= isinstance(given, list | tuple) and all(hasattr(each, "frame") for each in given)
    found = tuple(map(_field, given if several else [given])) if given is not None else ()
    if len(found) < count:
        raise UsageError(f"The rows number {count} fields. Give a list with a phase_centre for each.")
    return found


def _field(given: Any) -> Field:
    if isinstance(given, Field):
        return given
    if hasattr(given, "frame"):
        given = given if given.frame.name in _FRAMES else given.icrs
        return Field("", float(given.ra.rad), float(given.dec.rad), _FRAMES[given.frame.name])
    pair = [_array(each, "phase_centre", "iuf", "rad") for each in given] if np.iterable(given) else []
    if [each.shape for each in pair] != [(), ()] or not (abs(pair[0]) <= 2 * math.pi and abs(pair[1]) <= math.pi / 2):
        raise UsageError(f"{given} is no phase_centre. Give a SkyCoord, or right ascension and declination in radians.")
    return Field("", float(pair[0]), float(pair[1]))


def _array(given: Any, name: str, kinds: str, unit: str = "") -> np.ndarray:
    try:
        values = np.asarray(given.to_value(unit) if unit and hasattr(given, "to_value") else given)
    except (TypeError, ValueError) as error:
        raise UsageError(f"Cannot read {name}. Give an array of numbers{f' in {unit}' * bool(unit)}.") from error
    if values.dtype.kind not in kinds:
        wanted = "complex" if "c" in kinds else "real"
        raise UsageError(f"{name} holds values of type {values.dtype}. Give an array of {wanted} numbers.")
    return values
