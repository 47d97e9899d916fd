"""Reading scalar and diagonal gains of one direction from an H5parm, the format of LoSoTo and DP3."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from selfcal.errors import DataError, SelfcalError, first_line
from selfcal.feeds import kind_of
from selfcal.gains.intervals import nearest
from selfcal.gains.mixing import with_jones
from selfcal.gains.table import ANY_WINDOW, Gains, Solutions
from selfcal.io import gain_extras, h5parm_slopes
from selfcal.visibilities import Field, Metadata, Window, receptors

AXES = ("time", "freq", "ant", "dir", "pol")
EXTRAS = "selfcal"
"""The datasets of a solution set whose names start with this hold what the format has no place for."""
PER_TIME = ("time", "field", "scan", "observation", "reference")

_TYPES = {"phase": "phase", "scalarphase": "phase", "amplitude": "amplitude", "scalaramplitude": "amplitude"}
_TYPES |= {title: title for title in h5parm_slopes.TITLES} | {"delay": "clock"}  # the last is DP3's title


@dataclass(frozen=True, eq=False)
class _Table:
    """One solution table. `values` is (time, frequency, antenna, hand), NaN where flagged, on rising axes."""

    time: np.ndarray
    frequency: np.ndarray
    antennas: list[str]
    values: np.ndarray


def read_h5parm(path: Path) -> Gains:
    """Read the phase, amplitude, clock and tec tables of an H5parm, and refuse any other content by name."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            sets = {name: item for name, item in file.items() if isinstance(item, h5py.Group)}
            if len(sets) != 1:
                raise DataError(
                    f"{path} has {len(sets)} solution sets ({', '.join(sets)}), and an H5parm with one is needed. "
                    "Copy the one to apply into a new file with LoSoTo."
                )
            (solset,) = sets.values()
            extras = json.loads(solset[EXTRAS][()]) if EXTRAS in solset else {}
            gain_extras.check_version(extras.get("format_version", 0), path)
            groups = [item for item in solset.values() if isinstance(item, h5py.Group)]
            gains = _gains(path, solset, _tables(path, groups))
            return _with_extras(gains, solset, extras) if extras else gains
    except SelfcalError:
        raise
    except (OSError, LookupError, ValueError) as error:
        raise DataError(f"{path} is not a sound H5parm ({first_line(error)}). Give a complete copy.") from error


def _text(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _tables(path: Path, groups: list[Any]) -> dict[str, _Table]:
    tables = {}
    for group in groups:
        title = _text(group.attrs.get("TITLE", "untitled"))
        if title == "error":
            continue
        if title not in _TYPES:
            raise DataError(
                f"{path} holds {title} solutions ({group.name}), and only phase, amplitude, clock and tec are read. "
                "Apply them with DP3 first."
            )
        if _TYPES[title] in tables:
            raise DataError(f"{path} has several {_TYPES[title]} tables. Keep the one to apply, with LoSoTo.")
        tables[_TYPES[title]] = _table(path, group)
    if not tables:
        raise DataError(f"{path} holds no phase or amplitude table, so it is no H5parm of gains. Check the path.")
    return tables


def _table(path: Path, group: Any) -> _Table:
    stored = _text(group["val"].attrs["AXES"]).replace(" ", "").split(",")
    if not {"time", "ant"} <= set(stored) <= set(AXES):
        raise DataError(
            f"{path} has the axes {', '.join(stored)}. Give it time and ant, and at most freq, dir and pol."
        )
    length = dict(zip(stored, group["val"].shape, strict=True))
    if length.get("dir", 1) > 1:
        raise DataError(f"{path} has solutions for several directions ({length['dir']}). Split off one with LoSoTo.")
    hands = [_text(name).upper() for name in group["pol"]] if "pol" in stored else ["I"]
    if (len(hands) > 2 or any(name[0] != name[-1] for name in hands)) and not (
        len(hands) == 4 and kind_of(tuple(hands))
    ):
        raise DataError(f"{path} has the polarisations {', '.join(hands)}. Give one, two parallel ones, or all four.")
    if not group["val"].size:
        raise DataError(f"{path} holds no solutions. Solve again.")
    values = np.where(group["weight"][()] > 0, group["val"][()], np.nan)
    values = values.transpose([stored.index(axis) for axis in AXES if axis in stored])
    values = values.reshape([length.get(axis, 1) for axis in AXES if axis != "dir"])
    time = np.asarray(group["time"], dtype=float)
    frequency = np.asarray(group["freq"], dtype=float) if "freq" in stored else np.zeros(1)
    antennas = [_text(name) for name in group["ant"]]
    if values.shape != (len(time), len(frequency), len(antennas), len(hands)):
        raise ValueError(f"the axes of {group.name} do not fit its values")
    order = [np.argsort(keys, kind="stable") for keys in (time, frequency, receptors(tuple(hands)) @ [2, 1])]
    values = values[order[0]][:, order[1]][..., order[2]]
    return _Table(time[order[0]], frequency[order[1]], antennas, values)


def _resample(table: _Table, time: np.ndarray, frequency: np.ndarray, antennas: list[str]) -> np.ndarray:
    """Take the nearest value in time and frequency: amplitudes are often solved on a coarser grid than phases."""
    values = table.values
    for axis, (own, wanted) in enumerate([(table.time, time), (table.frequency, frequency)]):
        if not np.array_equal(own, wanted):
            values = values.take(nearest(own, wanted), axis=axis)
    values = values[:, :, [table.antennas.index(name) if name in table.antennas else 0 for name in antennas]]
    values[:, :, ~np.isin(antennas, table.antennas)] = np.nan
    return values


def _gains(path: Path, solset: Any, tables: dict[str, _Table]) -> Gains:
    time = max((table.time for table in tables.values()), key=len)
    frequency = max((table.frequency for table in tables.values()), key=len)
    names = list(dict.fromkeys(name for table in tables.values() for name in table.antennas))
    values = {kind: _resample(table, time, frequency, names) for kind, table in tables.items()}
    with np.errstate(invalid="ignore"):
        flag = ~np.isfinite(sum(values.values(), np.zeros(())))
        gain, flag = gain_extras.screen(
            values.get("amplitude", 1) * np.exp(1j * values.get("phase", np.zeros(()))), flag
        )
    entries, whole = None, flag.any(axis=-1)
    if gain.shape[3] == 4:
        if len({each.shape[3] for each in values.values()}) > 1 or not values.keys() <= {"amplitude", "phase"}:
            raise DataError(f"{path} has full-Jones solutions beside others. Put each kind in a file of its own.")
        entries = values.get("amplitude", 1) * np.exp(1j * values.get("phase", np.zeros(())))
        gain, flag, whole = gain[..., ::3], flag[..., ::3], ~np.isfinite(entries).all(axis=-1)
    width = np.gradient(frequency) if len(frequency) > 1 else np.zeros(1)
    unknown, zeros = np.full(len(time), -1, dtype=np.int32), np.zeros(gain.shape, dtype=np.float32)
    part = Solutions(ANY_WINDOW, time, unknown, unknown, unknown, frequency, width, gain, flag, zeros, zeros, unknown)
    part = h5parm_slopes.with_slopes(part, values)
    if entries is not None:
        part = with_jones(part, entries.reshape(*whole.shape, 2, 2), np.asarray(whole))
    places = {_text(row["name"]): row["position"] for row in solset["antenna"][()]} if "antenna" in solset else {}
    positions = np.array([places.get(name, np.zeros(3)) for name in names], dtype=float)
    sources = solset["source"][()] if "source" in solset else ()
    fields = tuple(Field(_text(row["name"]), float(row["dir"][0]), float(row["dir"][1])) for row in sources)
    metadata = Metadata(path, "", tuple(names), positions, np.zeros(len(names)), fields, (Window(frequency, width),))
    return Gains(metadata, (part,), by_name=True, settings={} if part.span is None else {"stepwise": True})


def _field(stored: dict[str, Any]) -> Field:
    values: dict[str, Any] = {key: tuple(each) if isinstance(each, list) else each for key, each in stored.items()}
    return Field(**values)


def _with_extras(gains: Gains, solset: Any, extras: dict[str, Any]) -> Gains:
    """Split selfcal's own file into its windows again. The values come from the tables, so LoSoTo's edits count."""
    (whole,) = gains.solutions
    gains = replace(gains, settings=extras["settings"] | gains.settings)
    untouched = (
        np.array_equal(solset[f"{EXTRAS}_time"], whole.time)
        and np.array_equal(solset[f"{EXTRAS}_freq"], whole.frequency)
        and extras["antenna_labels"] == list(gains.metadata.antenna_names)
        and extras["hands"] == whole.gain.shape[3]
    )
    if not untouched:
        return gains
    parts = []
    for window in extras["solved_windows"]:
        prefix = f"{EXTRAS}_window{window}_"
        arrays = {name.removeprefix(prefix): solset[name][()] for name in solset if name.startswith(prefix)}
        cells: Any = (*np.ix_(arrays["slot"], arrays["channel"]), slice(None), slice(arrays["snr"].shape[3]))
        stored = {name: arrays[name] for name in (*PER_TIME, "frequency", "width", "snr", "error")}
        gain, flag = gain_extras.screen(whole.gain[cells], whole.flag[cells])
        stored |= {name: values[cells] for name, values in whole.slopes.items()}
        stored |= {} if whole.leakage is None else {"leakage": whole.leakage[cells]}
        part = gain_extras.unpack(Solutions(window=window, gain=gain, flag=flag, **stored), arrays)
        parts.append(h5parm_slopes.unpack(part, arrays))
    metadata = Metadata(
        path=gains.metadata.path,
        telescope=extras["telescope"],
        antenna_names=tuple(extras["antenna_names"]),
        antenna_positions=np.array(extras["antenna_positions"], dtype=float),
        dish_diameters=np.array(extras["dish_diameters"], dtype=float),
        fields=tuple(map(_field, extras["fields"])),
        windows=tuple(Window(np.array(w["frequency"]), np.array(w["width"]), w["frame"]) for w in extras["windows"]),
    )
    by_name = extras["antenna_labels"] == extras["antenna_names"]
    prefix = f"{EXTRAS}_sums_"
    sums = {name.removeprefix(prefix): item[()] for name, item in solset.items() if name.startswith(prefix)}
    gains = gain_extras.unpack_sums(Gains(metadata, tuple(parts), by_name=by_name, settings=extras["settings"]), sums)
    return gain_extras.unpack_hands(gains, extras.get("correlations", {}))
