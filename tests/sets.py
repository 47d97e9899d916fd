"""Small simulated Measurement Sets, and ways to read and alter them with casacore alone."""

import hashlib
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
from casacore import tables

from selfcal.simulate import measurement_set

SMALL = {
    "antennas": 7,
    "integrations": 6,
    "integration_time": "10s",
    "channels": 4,
    "correlations": 4,
    "noise": 0.01,
    "phases": "uniform",
    "common_phases": False,
    "model": "sky",
}


def small_set(path, **changes):
    return measurement_set(path, **SMALL | changes)


def opened(path, write=False):
    return tables.table(str(path), readonly=not write, ack=False)


def get(path, *names):
    with opened(path) as table:
        values = [table.getcol(name) for name in names]
    return values[0] if len(names) == 1 else values


def put(path, **columns):
    with opened(path, write=True) as table:
        for name, values in columns.items():
            if name not in table.colnames():
                kind = {"c": "complex", "f": "float"}[values.dtype.kind]
                table.addcols(tables.maketabdesc(tables.makearrcoldesc(name, 0.0, ndim=2, valuetype=kind)))
            table.putcol(name, np.ascontiguousarray(values))


def column_names(path):
    with opened(path) as table:
        return table.colnames()


def flag_rows(path, which):
    """Flag the rows for which `which(antenna1, antenna2, integration)` holds."""
    first, second, time, flag = get(path, "ANTENNA1", "ANTENNA2", "TIME", "FLAG")
    flag[which(first, second, np.unique(time, return_inverse=True)[1])] = True
    put(path, FLAG=flag)


def copy(path, name):
    return Path(shutil.copytree(path, path.with_name(name)))


def copy_rows(path, name, rows):
    with opened(path) as table:
        table.selectrows(np.asarray(rows)).copy(str(path.with_name(name)), deep=True, valuecopy=True).close()
    return path.with_name(name)


def by_setup(path, name):
    """Read a column whose cells differ in shape, as one array for each data description."""
    with opened(path) as table:
        setups = table.getcol("DATA_DESC_ID")
        return [table.selectrows(np.flatnonzero(setups == setup)).getcol(name) for setup in np.unique(setups)]


def digest(path):
    """Checksum every file of a table but its locks."""
    files = sorted(file for file in Path(path).rglob("*") if file.is_file() and file.name != "table.lock")
    return {file.relative_to(path): hashlib.sha1(file.read_bytes()).hexdigest() for file in files}


def phase_coherence(data, flag):
    """The length of the mean unit phasor of the first correlation, after averaging over channels."""
    mean = np.where(flag, 0, data)[:, :, 0].sum(axis=1)
    mean = mean[np.isfinite(mean) & (mean != 0)]
    return abs(np.mean(mean / np.abs(mean)))


def gain_of(gains, window=0):
    return gains.solutions[window].gain[:, 0]


def referenced(gains, antenna=0):
    return gains * np.exp(-1j * np.angle(gains[:, antenna, None]))


def reorder_hands(path, order):
    """Keep the correlations at the places `order`, in that order, in a set whose cells have no fixed shape."""
    with opened(path, write=True) as table:
        for name in {"DATA", "MODEL_DATA", "FLAG", "WEIGHT", "SIGMA"} & set(table.colnames()):
            values, description = table.getcol(name)[..., order], table.getcoldesc(name)
            table.removecols(name)
            table.addcols(tables.makearrcoldesc(name, 0, description["ndim"], valuetype=description["valueType"]))
            table.putcol(name, np.ascontiguousarray(values))
    with opened(path / "POLARIZATION", write=True) as table:
        table.putcell("NUM_CORR", 0, len(order))
        for name in ("CORR_TYPE", "CORR_PRODUCT"):
            table.putcell(name, 0, table.getcell(name, 0)[order])


def attach_ephemeris(path, ra, dec):
    """Make the first field follow a body that is at `ra` and `dec`, in degrees, at the first row, and drifts on."""
    day = get(path, "TIME").min() / 86_400
    with opened(path / "FIELD", write=True) as field:
        field.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            field.putcol(name, field.getcol(name) * 0)
    days = 0.25 * np.arange(-8, 12)
    columns = {"MJD": ("d", day + days), "RA": ("deg", (ra + days) % 360), "DEC": ("deg", dec + days / 2)}
    columns |= {"Rho": ("AU", 5), "RadVel": ("AU/d", 0), "DiskLong": ("deg", 0), "DiskLat": ("deg", 0)}
    layout = [tables.makescacoldesc(n, 0.0, keywords={"UNIT": u, "QuantumUnits": [u]}) for n, (u, _) in columns.items()]
    with tables.table(f"{path}/FIELD/EPHEM0_body_0.tab", tables.maketabdesc(layout), nrow=20, ack=False) as track:
        for name, (_, values) in columns.items():
            track.putcol(name, values + np.zeros(20))
        track.putkeywords(
            dict.fromkeys(["GeoLong", "GeoLat", "GeoDist"], 0.0)
            | dict.fromkeys(["VS_CREATE", "VS_DATE"], "2020/05/01/00:00")
            | {"VS_VERSION": "0001.0001", "VS_TYPE": "Table of comet/planetary positions", "NAME": "body"}
            | {"MJD0": day - 2.25, "dMJD": 0.25, "obsloc": "GEOCENTRIC", "posrefsys": "ICRF/ICRS"}
        )
        track.putinfo({"type": "IERS", "subType": "Comet", "readme": ""})


def without_antenna(gains, antenna):
    """Flag every gain of one antenna."""
    lost = (np.arange(len(gains.metadata.antenna_names)) == antenna)[:, None]
    return replace(gains, solutions=tuple(replace(part, flag=part.flag | lost) for part in gains.solutions))
