"""What the header and the AIPS tables of a UVFITS file say: how groups are stored, and the Metadata."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from selfcal.errors import DataError
from selfcal.io.fits_files import axis_values, extensions, keyword, open_fits
from selfcal.io.uvfits_flags import FlagTable, read_flag_table
from selfcal.io.uvfits_sources import decode_name, frequency_offsets, read_sources
from selfcal.visibilities import Metadata, Setup, Window

LINE_HISTORY = "selfcal line: field {} window {} channels {} to {} of {}"
AXES = ("IF", "FREQ", "STOKES", "COMPLEX")

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_CORRELATIONS = {-1: "RR", -2: "LL", -3: "RL", -4: "LR", -5: "XX", -6: "YY", -7: "XY", -8: "YX"}
_CORRELATIONS |= {1: "I", 2: "Q", 3: "U", 4: "V"}
_FRAMES = {"LSRK": "LSRK", "LSRD": "LSRD", "BARYCENT": "BARY", "GEOCENTR": "GEO", "SOURCE": "REST"}
_MOUNTS = {0: "ALT-AZ", 1: "EQUATORIAL", 2: "ORBITING", 3: "X-Y", 4: "ALT-AZ+NASMYTH-R", 5: "ALT-AZ+NASMYTH-L"}
_GEOCENTRIC = 6e6  # metres: longer vectors start at the centre of the Earth


@dataclass(frozen=True)
class Parameter:
    """One random parameter: its value is ``zero + scale * stored[index]``."""

    name: str
    index: int
    scale: float
    zero: float


@dataclass(frozen=True, eq=False)
class Header:
    """A UVFITS file without its groups.

    Attributes
    ----------
    offset, count, group
        Where the groups start, their number, and the type of one, with the fields "parameters" and "samples".
    order : tuple of int
        The axes of the samples that are the `AXES`. All other axes have length 1.
    scale, zero : float
        Of the samples.
    antennas : dict
        For each subarray, the index in the metadata of each antenna number.
    sources, bands : dict
        The field of each source number, and the index of each frequency selection.
    first_windows : (selection, field) int array
        The window of the first IF. Sources that were tuned differently have windows of their own.
    scan_starts : int array, optional
        The first group of each scan, if there is an index table that covers the groups exactly.
    ncp : bool
        Whether the baselines are labelled ``---NCP``.
    lines : dict
        By field and window, the channels in which `run` found lines.
    """

    metadata: Metadata
    offset: int
    count: int
    group: np.dtype[Any]
    order: tuple[int, ...]
    scale: float
    zero: float
    parameters: tuple[Parameter, ...]
    antennas: dict[int, dict[int, int]]
    sources: dict[int, int]
    bands: dict[int, int]
    first_windows: np.ndarray
    scan_starts: np.ndarray | None
    flags: FlagTable | None
    ncp: bool
    lines: dict[tuple[int, int], list[int]]

    def length(self, axis: str) -> int:
        """Give the length of one of the `AXES`."""
        return int(self.group["samples"].shape[self.order[AXES.index(axis)]])

    def has(self, name: str) -> bool:
        """Tell whether the groups carry a random parameter."""
        return any(parameter.name == name for parameter in self.parameters)


def read_header(path: Path) -> Header:
    """Read everything but the groups, or refuse a file that is not UVFITS."""
    with open_fits(path) as units:
        header = units[0].header
        _check_kind(path, units)
        axes = _axes(path, header)
        parameters = _parameters(path, header)
        names = {parameter.name for parameter in parameters}
        dimensions = header["NAXIS"]
        # An axis of length 1 is put in front, to stand for the IF axis of files that have none.
        shape = (1, *(header[f"NAXIS{axis}"] for axis in range(dimensions, 1, -1)))
        order = tuple(dimensions + 1 - axes[name] if name in axes else 0 for name in AXES)
        if math.prod(shape[axis] for axis in order) != math.prod(shape) or shape[order[3]] not in (2, 3):
            raise DataError(f"{path} has data axes beyond {', '.join(AXES)}. Export it again as standard UVFITS.")
        stored = _TYPES[header["BITPIX"]]
        correlations = _correlations(path, axis_values(header, axes["STOKES"]))
        fields, sources = read_sources(units, axes, several="SOURCE" in names)
        counts = len(fields), shape[order[0]]
        windows, bands, first_windows = _windows(path, units, axes["FREQ"], counts, several="FREQSEL" in names)
        antenna_names, positions, diameters, antennas = _antennas(path, units)
        setups = tuple(Setup(index, correlations) for index in range(len(windows)))
        rows = _antenna_rows(antennas[min(antennas)], len(antenna_names))
        telescope = str(keyword(header, "TELESCOP", ""))
        return Header(
            metadata=Metadata(
                path,
                telescope,
                antenna_names,
                positions,
                diameters,
                fields,
                windows,
                setups,
                rows,
                *_feeds(units, antennas),
            ),
            offset=units[0].fileinfo()["datLoc"],
            count=header["GCOUNT"],
            group=np.dtype([("parameters", stored, (header["PCOUNT"],)), ("samples", stored, shape)]),
            order=order,
            scale=float(keyword(header, "BSCALE", 1.0)),
            zero=float(keyword(header, "BZERO", 0.0)),
            parameters=parameters,
            antennas=antennas,
            sources=sources,
            bands=bands,
            first_windows=first_windows,
            scan_starts=_scan_starts(units, header["GCOUNT"]),
            flags=read_flag_table(units),
            ncp=any(str(keyword(header, f"PTYPE{each.index + 1}")).upper().endswith("NCP") for each in parameters),
            lines=_lines(header, windows),
        )


def _lines(header: Any, windows: tuple[Window, ...]) -> dict[tuple[int, int], list[int]]:
    lines: dict[tuple[int, int], list[int]] = {}
    counts = [len(window.frequency) for window in windows]
    for found in re.findall(LINE_HISTORY.format(*[r"(\d+)"] * 5), "\n".join(header.get("HISTORY", ()))):
        field, window, first, last, count = map(int, found)
        if counts[window : window + 1] == [count]:  # another program may since have cut or averaged the channels
            lines.setdefault((field, window), []).extend(range(first, min(last + 1, count)))
    return lines


def _check_kind(path: Path, units: Any) -> None:
    header = units[0].header
    if any(unit.name == "UV_DATA" for unit in units):
        raise DataError(f"{path} is FITS-IDI, not UVFITS. Convert it with CASA's importfitsidi or AIPS's FITLD.")
    if any(unit.name == "AIPS UV" for unit in units):
        raise DataError(f"{path} holds its visibilities in a table, as FITAB writes them. Export it with FITTP.")
    if not keyword(header, "GROUPS") or keyword(header, "NAXIS1") != 0:
        raise DataError(f"{path} is a FITS image or table, not UVFITS. Give a file of visibilities.")
    if not keyword(header, "GCOUNT"):
        raise DataError(f"{path} holds no visibilities. Export it again with a wider selection.")


def _axes(path: Path, header: Any) -> dict[str, int]:
    """Number the axes by name. eht-imaging leaves the IF axis unnamed."""
    names = {axis: _name(keyword(header, f"CTYPE{axis}", "IF")) for axis in range(header["NAXIS"], 1, -1)}
    axes = {"IF" if name == "BAND" else name: axis for axis, name in names.items()}
    if missing := [name for name in AXES[1:] if name not in axes]:
        raise DataError(f"{path} has no {missing[0]} axis. Export it again as standard UVFITS.")
    return axes


def _name(label: Any) -> str:
    """Reduce "UU---SIN" to "UU" and "_DATE" to "DATE"."""
    return str(label).upper().lstrip("_").partition("-")[0].partition("_")[0].strip()


def _parameters(path: Path, header: Any) -> tuple[Parameter, ...]:
    parameters = tuple(
        Parameter(
            _name(keyword(header, f"PTYPE{number}", "")),
            number - 1,
            float(keyword(header, f"PSCAL{number}", 1.0)),
            float(keyword(header, f"PZERO{number}", 0.0)),
        )
        for number in range(1, header["PCOUNT"] + 1)
    )
    names = {parameter.name for parameter in parameters}
    needed = ["UU", "VV", "WW", "DATE"] + ([] if {"ANTENNA1", "ANTENNA2"} <= names else ["BASELINE"])
    if missing := [name for name in needed if name not in names]:
        raise DataError(f"{path} has no random parameter {missing[0]}. Export it again as standard UVFITS.")
    return parameters


def _correlations(path: Path, codes: np.ndarray) -> tuple[str, ...]:
    names = tuple(_CORRELATIONS.get(round(code), "?") for code in codes)
    if "?" in names:
        raise DataError(f"{path} has the unknown STOKES codes {codes.tolist()}. Export it again as standard UVFITS.")
    return names


def _windows(
    path: Path, units: Any, axis: int, shape: tuple[int, int], *, several: bool
) -> tuple[tuple[Window, ...], dict[int, int], np.ndarray]:
    """Give the windows, `Header.bands` and `Header.first_windows`. `shape` counts the fields and the IFs."""
    count = shape[1]
    header = units[0].header
    step = float(keyword(header, f"CDELT{axis}", 1.0))
    selections = [(1, np.zeros(1), np.full(1, step))]
    if tables := extensions(units, "AIPS FQ"):
        rows = tables[0].data[: None if several else 1]
        selections = [(int(row["FRQSEL"]), np.ravel(row["IF FREQ"]), _steps(row, step)) for row in rows]
    if len(selections[0][1]) < count:
        raise DataError(f"{path} has {count} IFs, but no FQ table that gives their frequencies. Export it again.")
    frame = _FRAMES.get(keyword(header, "SPECSYS"), "TOPO")
    windows: list[Window] = []
    first_windows = []
    for number, offsets, widths in selections:
        exact = np.isclose(np.abs(widths), abs(step), 1e-6, 0)  # the table has single precision only
        steps = np.where(exact, np.copysign(step, widths), widths)[:count].tolist()
        tunings = list(map(tuple, frequency_offsets(units, number if len(selections) > 1 else None, shape)))
        firsts = {}
        for tuning in dict.fromkeys(tunings):
            firsts[tuning] = len(windows)
            for offset, width in zip(np.add(offsets[:count], tuning, dtype=float), steps, strict=True):
                frequency = offset + axis_values(header, axis, width)
                windows.append(Window(frequency, np.full(len(frequency), abs(width)), frame))
        first_windows.append([firsts[tuning] for tuning in tunings])
    bands = {number: index for index, (number, _, _) in enumerate(selections)}
    return tuple(windows), bands, np.array(first_windows)


def _steps(row: Any, default: float) -> np.ndarray:
    """Give the Hz from channel to channel of each IF. Writers mark a lower sideband by either sign, or by both."""
    widths = np.ravel(row["CH WIDTH"]).astype(float)
    widths[widths == 0] = default
    lower = np.ravel(row["SIDEBAND"]) < 0 if "SIDEBAND" in row.array.names else False
    return np.where(lower, -np.abs(widths), widths)


def _antennas(path: Path, units: Any) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, dict[int, dict[int, int]]]:
    """List the rows of the first AN table, then the antennas that later subarrays add."""
    names: list[str] = []
    positions, diameters = [], []
    subarrays: dict[int, dict[int, int]] = {}
    for table in extensions(units, "AIPS AN"):
        known = {name: index for index, name in enumerate(names) if name}
        numbers = subarrays[table.ver] = {}
        for row, position in zip(table.data, _positions(table), strict=True):
            name = decode_name(row["ANNAME"])
            numbers[int(row["NOSTA"])] = known.get(name, len(names))
            if name not in known:
                names.append(name)
                positions.append(position)
                diameters.append(float(row["DIAMETER"]) if "DIAMETER" in table.columns.names else 0.0)
    if not names:
        raise DataError(f"{path} has no antenna (AN) table: it may be cut short. Copy or export it again.")
    return tuple(names), np.array(positions), np.array(diameters), subarrays


def _feeds(units: Any, antennas: dict[int, dict[int, int]]) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """Give each antenna's mount, and the angle of its first feed."""
    found = {}
    for table in reversed(extensions(units, "AIPS AN")):
        for row in table.data:
            mount, degrees = (
                np.ravel(row[name])[0] if name in table.columns.names else 0 for name in ("MNTSTA", "POLAA")
            )
            found[antennas[table.ver][int(row["NOSTA"])]] = (
                _MOUNTS.get(int(mount), "OTHER"),
                math.radians(np.nan_to_num(degrees)),
            )
    rows = [found.get(index, (_MOUNTS[0], 0.0)) for index in range(max(found) + 1)]
    return tuple(mount for mount, _ in rows), tuple(angle for _, angle in rows)


def _antenna_rows(numbers: dict[int, int], count: int) -> tuple[int, ...]:
    """CASA files an antenna under its number less one. Give nothing where that is its index anyway, or is unknown."""
    rows = tuple(number - 1 for number in sorted(numbers, key=numbers.__getitem__))
    return rows if len(rows) == count and min(rows) >= 0 and max(rows) < 2048 and rows != tuple(range(count)) else ()


def _positions(table: Any) -> np.ndarray:
    """Give ITRF metres. Offsets from an array centre are stored with x in the centre's meridian."""
    hand = [1, -1 if keyword(table.header, "XYZHAND") == "LEFT" else 1, 1]
    stations = np.array(table.data["STABXYZ"], dtype=float) * hand
    centre = np.array([keyword(table.header, f"ARRAY{axis}", 0.0) for axis in "XYZ"], dtype=float)
    if np.linalg.norm(stations, axis=1).max() > _GEOCENTRIC:
        return stations
    turned = (stations[:, 0] + 1j * stations[:, 1]) * np.exp(1j * math.atan2(centre[1], centre[0]))
    return centre + np.column_stack([turned.real, turned.imag, stations[:, 2]])


def _scan_starts(units: Any, count: int) -> np.ndarray | None:
    tables = extensions(units, "AIPS NX")
    if not tables or not {"START VIS", "END VIS"} <= set(tables[0].columns.names):
        return None
    starts, stops = (np.sort(np.array(tables[0].data[name], dtype=np.int64)) for name in ("START VIS", "END VIS"))
    return starts - 1 if np.array_equal([0, *stops], [*(starts - 1), count]) else None
