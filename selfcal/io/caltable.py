"""CASA's G, T, B and K calibration tables."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._files import to_json
from selfcal._version import __version__
from selfcal.errors import DataError, UsageError, first_line
from selfcal.gains.identity import same_field
from selfcal.gains.slopes.sloped import by_channel
from selfcal.gains.table import ANY_WINDOW, Gains, Solutions, hands_exchanged
from selfcal.io import gain_extras, subtables
from selfcal.io.tables import casacore, open_table, read_metadata, read_setups
from selfcal.visibilities import Metadata, Setup, receptors

_LEAKAGES = tuple(f"D{variant} Jones" for variant in ("gen", "", "f", "fgen", "lls", "flls"))
"""CASA inverts the whole matrix of the first, which selfcal writes, and only the first order of some others."""
_KINDS = ("G Jones", "T Jones", "B Jones", "K Jones", *_LEAKAGES)
_OTHER_KINDS = {
    "K": "cross-hand or special delay",
    "X": "cross-hand phase",
    "F": "fringe or Faraday",
    "M": "baseline",
}
_KEYWORD = "SELFCAL"
_LABELS = {"FIELD_ID": "field", "SCAN_NUMBER": "scan", "OBSERVATION_ID": "observation"}
_ARRAYS = {"PARAMERR": "float", "FLAG": "boolean", "SNR": "float", "WEIGHT": "float"}
_SUBTABLES = ("OBSERVATION", "ANTENNA", "FIELD", "SPECTRAL_WINDOW", "HISTORY")
_NANOSECOND = 1e-9
_BUCKET_BYTES = 32_768


def read_caltable(path: Path) -> Gains:
    """Read a G, T, B, K or D table, and refuse any other by name."""
    try:
        with open_table(path) as table:
            _check_kind(path, table)
            extras = table.getkeyword(_KEYWORD) if _KEYWORD in table.keywordnames() else {}
            gain_extras.check_version(extras.get("format_version", 0), path)
            metadata = read_metadata(path, table)
            source = table.getkeyword("MSName") if "MSName" in table.keywordnames() else ""
            windows = table.getcol("SPECTRAL_WINDOW_ID")
            parts = []
            for window in np.unique(windows).tolist():
                with table.selectrows(np.flatnonzero(windows == window)) as rows:
                    part = _read_window(rows, window, metadata, leaks=table.info()["subType"] in _LEAKAGES)
                if part.slopes:
                    part = replace(part, pivot=_pivot(path, table, window, metadata))
                parts.append(_with_extras(part, extras.get(f"window{window}")))
    except RuntimeError as error:
        raise DataError(f"{path} is damaged ({first_line(error)}). Restore it from a complete copy.") from error
    gains = Gains(metadata, tuple(parts), settings=json.loads(extras.get("settings", "{}")))
    gains = gain_extras.unpack_sums(gains, extras.get("sums", {}))
    if extras:
        gains = (
            replace(gains, metadata=replace(metadata, windows=tuple(gain_extras.solved_windows(gains))))
            if gains.kind == "K"
            else gains
        )
        return _hands_reordered(gain_extras.unpack_hands(gains, json.loads(extras.get("correlations", "{}"))))
    setups = _setups_beside(path, source, metadata)
    return _hands_reordered(replace(gains, metadata=replace(metadata, setups=setups), hands_by_place=not setups))


def _pivot(path: Path, table: Any, window: int, metadata: Metadata) -> float:
    """Give the frequency at which a delay has no phase. CASA took another before 5.3, when it wrote no version."""
    if "CASA_Version" in table.keywordnames():
        return float(metadata.windows[window].frequency[len(metadata.windows[window].frequency) // 2])
    with open_table(path / "SPECTRAL_WINDOW") as windows:
        return float(windows.getcell("REF_FREQUENCY", window))


def _setups_beside(path: Path, name: str, metadata: Metadata) -> tuple[Setup, ...]:
    """Learn the order of the hands from the set that CASA solved, if it still lies beside the table."""
    source = path.parent / Path(name).name
    try:
        if name and (source / "POLARIZATION").is_dir():
            found = read_metadata(source)
            if found.antenna_names == metadata.antenna_names and len(found.windows) == len(metadata.windows):
                return read_setups(source)
    except (DataError, RuntimeError):
        pass
    return ()


def _hands_reordered(gains: Gains) -> Gains:
    """Go between R or X first and CASA's order, in which the first hand is that of the data's first correlation."""
    setups = [setup for setup in reversed(gains.metadata.setups) if setup.correlations]
    first = {setup.window: receptors(setup.correlations)[0, 0] for setup in setups}
    parts = (hands_exchanged(part) if first.get(part.window) else part for part in gains.solutions)
    return replace(gains, solutions=tuple(parts))


def _check_kind(path: Path, table: Any) -> None:
    information = table.info()
    kind = information["subType"]
    if information["type"] != "Calibration":
        raise DataError(f"{path} is a {information['type'] or 'plain table'}, not a gain table. Check the path.")
    if "CAL_DESC_ID" in table.colnames():
        raise DataError(f"{path} is a {kind} table in the layout of CASA before 3.4. Solve again with a newer CASA.")
    if kind not in _KINDS or _parameters(kind) not in table.colnames():
        meaning = f" ({_OTHER_KINDS[kind[0]]})" if kind[:1] in _OTHER_KINDS else ""
        raise DataError(
            f"{path} is a {kind}{meaning} table, and only complex G, T, B and D tables and K tables are read. "
            "Apply it with CASA's applycal first."
        )
    if not table.nrows():
        raise DataError(f"{path} holds no solutions. Solve again.")


def _parameters(kind: str) -> str:
    return "FPARAM" if kind == "K Jones" else "CPARAM"


def _read_window(rows: Any, window: int, metadata: Metadata, *, leaks: bool) -> Solutions:
    """Put the rows of one window, which may come in any order and leave antennas out, on a grid."""
    antenna, antennas = rows.getcol("ANTENNA1"), len(metadata.antenna_names)
    column = "CPARAM" if "CPARAM" in rows.colnames() else "FPARAM"
    listed = 0 <= window < len(metadata.windows) and 0 <= antenna.min() <= antenna.max() < antennas
    # casacore can abort the process when it is asked for cells of unlike shapes at once.
    shapes = {shape for name in (column, "FLAG") for shape in rows.getcolshapestring(name)}
    if not listed or len(shapes) > 1:
        raise DataError(f"{metadata.path}: the rows of window {window} do not fit its subtables. Solve again.")
    keys = np.column_stack([rows.getcol(name) for name in ("TIME", *_LABELS)])
    keys, slot = np.unique(keys, axis=0, return_inverse=True)
    cell = rows.getcell(column, 0).shape

    def grid(name: str, empty: Any) -> np.ndarray:
        values = np.full((len(keys), antennas, *cell), empty)
        if rows.iscelldefined(name, 0):
            values[slot.ravel(), antenna] = rows.getcol(name)
        return np.ascontiguousarray(values.swapaxes(1, 2))

    band = gain_extras.whole_band(metadata.windows[window]) if cell[0] == 1 else metadata.windows[window]
    if len(band.frequency) != cell[0]:
        raise DataError(f"{metadata.path}: window {window} lists other channels than were solved. Solve again.")
    values, error, further = grid(column, np.complex64(1)), grid("PARAMERR", np.float32(0)), dict[str, Any]()
    gain, flag = gain_extras.screen(
        values if column == "CPARAM" and not leaks else np.isfinite(values), grid("FLAG", True)
    )
    if column == "FPARAM":
        seconds = (np.where(flag, 0, each.real.astype(float)) * _NANOSECOND for each in (values, error))
        further, error = dict(zip(("delay", "delay_error"), seconds, strict=True)), np.zeros_like(error)
    if leaks:
        further = {"leakage": np.where(flag, np.complex64(0), values)}
    reference = np.full(len(keys), -1, dtype=np.int32)
    np.maximum.at(reference, slot.ravel(), rows.getcol("ANTENNA2"))
    field, scan, observation = np.ascontiguousarray(keys[:, 1:].T, dtype=np.int32)
    return Solutions(
        window=window,
        time=keys[:, 0].copy(),
        field=field,
        scan=scan,
        observation=observation,
        frequency=band.frequency,
        width=band.width,
        gain=gain,
        flag=flag,
        snr=grid("SNR", np.float32(0)),
        error=error,
        reference=reference,
        **further,
    )


def _with_extras(part: Solutions, extras: dict[str, Any] | None) -> Solutions:
    """Restore what CASA has no columns for, unless another program has since changed the grid that it describes."""
    if not extras or not np.array_equal(extras["time"], part.time) or tuple(extras["shape"][:3]) != part.gain.shape[:3]:
        return part
    if extras["shape"][3] < part.gain.shape[3]:
        if any((values[..., 0] != values[..., 1]).any() for values in (part.gain, part.flag, *part.slopes.values())):
            return part
        single: dict[str, Any] = {name: each[..., :1].copy() for name, each in vars(part).items() if np.ndim(each) == 4}
        part = replace(part, **single)
    return gain_extras.unpack(replace(part, frequency=extras.get("centre", part.frequency)), extras)


def write_caltable(gains: Gains, path: Path) -> None:
    """Create a table at `path` that CASA's applycal accepts. A B or K table always has two hands, as CASA requires.

    Delays or TECs that come with phases become a B table, with a gain for each channel.
    """
    if any(part.window == ANY_WINDOW for part in gains.solutions):
        raise UsageError("These gains belong to no spectral window, which a CASA table needs. Write them as .h5.")
    if gains.kind == "J":
        raise UsageError(
            "No CASA table holds full Jones matrices, such as the leakages of turned linear feeds. Write .h5."
        )
    gains = gains if gains.kind == "K" else by_channel(gains)
    by_band = any(len(part.frequency) > 1 for part in gains.solutions)
    kind = f"D{'f' * by_band}gen Jones" if gains.kind == "D" else f"{gains.kind} Jones"
    storage = {"TYPE": "StandardStMan", "NAME": "SSM", "SPEC": {"BUCKETSIZE": _BUCKET_BYTES}}
    description = _description(kind)
    managers = {"*1": {**storage, "COLUMNS": list(description)}}
    with casacore().table(os.fspath(path), description, dminfo=managers, ack=False) as table:
        table.putinfo({"type": "Calibration", "subType": kind, "readme": ""})
        extras: dict[str, Any] = {"format_version": gain_extras.FORMAT_VERSION, "settings": to_json(gains.settings)}
        if hands := gain_extras.pack_hands(gains):
            extras["correlations"] = to_json(hands)
        if sums := gain_extras.pack_sums(gains):
            extras["sums"] = sums
        for part in _hands_reordered(gains).solutions:
            _write_window(table, part, hands=1 if gains.kind == "T" else 2)
            # Reading sorts by time, then by these labels.
            order = np.lexsort((part.observation, part.scan, part.field, part.time))
            arrays = {name: array[order] for name, array in {"time": part.time, **gain_extras.pack(part)}.items()}
            extras[f"window{part.window}"] = {"shape": np.array(part.gain.shape, dtype=np.int32), **arrays}
            extras[f"window{part.window}"] |= {"centre": part.frequency} if part.slopes else {}
        # CASA counts the phase of a delay from the table's frequency, so windows that share a delay share that too.
        pivoted = (replace(part, frequency=np.array([part.pivot])) if part.slopes else part for part in gains.solutions)
        _write_subtables(replace(gains, solutions=tuple(pivoted)), path)
        table.putkeywords(
            {
                "ParType": "Float" if gains.kind == "K" else "Complex",
                "MSName": gains.metadata.path.name if gains.metadata.path else "",
                "VisCal": kind,
                "PolBasis": "unknown",
                "CASA_Version": f"selfcal {__version__}",
                **{name: f"Table: {path / name}" for name in _SUBTABLES},
                _KEYWORD: extras,
            }
        )
        table.flush()


def _description(kind: str) -> dict[str, Any]:
    tables, arrays = casacore(), {_parameters(kind): "float" if kind == "K Jones" else "complex", **_ARRAYS}
    seconds = {"QuantumUnits": ["s"]}
    epoch = {**seconds, "MEASINFO": {"type": "epoch", "Ref": "UTC"}}
    return tables.maketabdesc(
        [
            tables.makescacoldesc("TIME", 0.0, keywords=epoch),
            *(tables.makescacoldesc(name, 0) for name in ("FIELD_ID", "SPECTRAL_WINDOW_ID", "ANTENNA1", "ANTENNA2")),
            tables.makescacoldesc("INTERVAL", 0.0, keywords=seconds),
            *(tables.makescacoldesc(name, 0) for name in ("SCAN_NUMBER", "OBSERVATION_ID")),
            *(tables.makearrcoldesc(name, None, valuetype=values) for name, values in arrays.items()),
        ]
    )


def _write_window(table: Any, part: Solutions, hands: int) -> None:
    times, channels, antennas, _ = part.gain.shape
    start, count = table.nrows(), times * antennas
    labels = {"TIME": "time", "ANTENNA2": "reference", **_LABELS}
    columns: dict[str, Any] = {name: np.repeat(getattr(part, label), antennas) for name, label in labels.items()}
    columns["ANTENNA1"] = np.tile(np.arange(antennas, dtype=np.int32), times)
    columns["SPECTRAL_WINDOW_ID"] = np.full(count, part.window, dtype=np.int32)
    columns["INTERVAL"] = np.zeros(count)
    gain, flag = gain_extras.screen(part.gain, part.flag)
    arrays = {"CPARAM": gain if part.leakage is None else part.leakage, "PARAMERR": part.error}
    if part.delay is not None:
        error = np.zeros(flag.shape) if part.delay_error is None else part.delay_error
        arrays = {
            "FPARAM": (part.delay / _NANOSECOND).astype(np.float32),
            "PARAMERR": (error / _NANOSECOND).astype(np.float32),
        }
    for name, values in (arrays | {"FLAG": flag, "SNR": part.snr}).items():
        cells = np.broadcast_to(values.swapaxes(1, 2), (times, antennas, channels, hands))
        columns[name] = cells.copy().reshape(count, channels, hands)
    table.addrows(count)
    for name, values in columns.items():
        table.putcol(name, values, start, count)


def _write_subtables(gains: Gains, path: Path) -> None:
    metadata = gains.metadata
    windows = gain_extras.solved_windows(gains)
    source = metadata.path if _describes(metadata) else None
    times = np.concatenate([part.time for part in gains.solutions])
    observations = 1 + max(0, *(int(part.observation.max()) for part in gains.solutions))
    builders: dict[str, Any] = {
        "OBSERVATION": lambda t: subtables.fill_observations(
            t, metadata.telescope, min(times), max(times), observations
        ),
        "ANTENNA": lambda table: subtables.fill_antennas(table, metadata),
        "FIELD": lambda table: subtables.fill_fields(table, metadata, float(times.min())),
        "SPECTRAL_WINDOW": lambda table: subtables.fill_windows(table, windows),
    }
    for name in _SUBTABLES:
        if source and name in builders and _can_copy(source / name):
            with open_table(source / name) as table:
                table.copy(os.fspath(path / name), deep=True, valuecopy=True).close()
        else:
            with casacore().default_ms_subtable(name, os.fspath(path / name)) as table:
                if name in builders:
                    builders[name](table)
    if any(field.moving for field in metadata.fields):
        with open_table(path / "FIELD", write=True) as table:
            subtables.fix_moving_fields(table, metadata.fields)
    with open_table(path / "SPECTRAL_WINDOW", write=True) as table:
        for row, window in enumerate(windows):
            if len(window.frequency):
                subtables.put_channels(table, row, window.frequency, window.width)
        table.putcol("FLAG_ROW", ~np.isin(np.arange(len(windows)), [part.window for part in gains.solutions]))


def _can_copy(subtable: Path) -> bool:
    """A window table whose cells have a fixed shape, as LOFAR's do, cannot take the channels of the solutions."""
    if not subtable.is_dir():
        return False
    with open_table(subtable) as table:
        return "CHAN_FREQ" not in table.colnames() or not len(table.getcoldesc("CHAN_FREQ").get("shape", ()))


def _describes(metadata: Metadata) -> bool:
    """Tell whether the table at `metadata.path` still has these antennas, fields and windows."""
    if metadata.path is None or not (metadata.path / "ANTENNA").is_dir():
        return False
    stored = read_metadata(metadata.path)
    return (
        (stored.antenna_names, len(stored.fields)) == (metadata.antenna_names, len(metadata.fields))
        and all(a.name == b.name and same_field(a, b) for a, b in zip(stored.fields, metadata.fields, strict=True))
        and len(stored.windows) == len(metadata.windows)
        and all(np.array_equal(a.frequency, b.frequency) for a, b in zip(stored.windows, metadata.windows, strict=True))
    )
