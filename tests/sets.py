"""Small simulated Measurement Sets, and ways to read and alter them with casacore alone."""

import hashlib
import shutil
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
