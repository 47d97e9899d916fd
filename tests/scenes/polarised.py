"""Polarised skies seen through feeds that leak and turn: ``V = J B J^H`` with ``J = G D P``."""

from dataclasses import dataclass
from pathlib import Path

import erfa
import numpy as np
from casacore import tables

from tests.scenes.arrays import Array, Schedule
from tests.scenes.observation import Observation
from tests.scenes.sky import Source
from tests.scenes.troubles import drift, weather, white

SIX_HOURS = Schedule(8, 3, 20.0, 3000)
ELEVATION = {"ALT-AZ": 0, "ALT-AZ+NASMYTH-R": 1, "ALT-AZ+NASMYTH-L": -1, "EQUATORIAL": 0}


def jet(rng, size=25.0, fractions=(0.03, 0.1, 0.25)):
    """Three points, as the sources of I, of Q and of U."""
    places = size * np.array([0, 0.5, np.exp(0.4j)]) * np.exp(2j * np.pi * rng.random())
    total = np.array([1.0, 0.4, 0.2])
    linear = total * fractions * np.exp(2j * np.pi * rng.random(3))
    return [
        [Source(flux, place.real, place.imag) for flux, place in zip(each, places, strict=True)]
        for each in (total, linear.real, linear.imag)
    ]


@dataclass(frozen=True)
class Polarised:
    """`sky` has the sources of I, Q and U. `leakage` is an rms; with `by_window` each window has its own."""

    sky: list
    array: Array
    schedule: Schedule = SIX_HOURS
    declination: float = 55.0
    windows: tuple = ((4.9e9,), (5.03e9,))
    rms: float = 1e-4
    leakage: float = 0.03
    by_window: bool = False
    in_sky_frame: bool = False
    mounts: tuple = ()
    degrees: float = 30.0

    def write(self, path, rng):
        """Give the true leakages, (window, antenna, 2)."""
        windows, count, seconds = np.array(self.windows), len(self.array), self.schedule.seconds
        mounts = self.mounts or ("ALT-AZ",) * count
        Observation(self.array, self.declination, self.schedule, windows, [], self.rms).write(path, rng)
        Path(f"{path}.truth.npz").unlink()
        leakage = self.leakage * white(rng, (len(windows), count)) / 2**0.5
        leakage = leakage if self.by_window else leakage[:1].repeat(len(windows), axis=0)
        apart = 0.01 * (drift(rng, seconds, count, 9000) + 2j * drift(rng, seconds, count, 9000))
        hands = np.exp((apart - apart.mean(axis=1, keepdims=True))[..., None] * [1, -1])
        gains = weather(rng, self.array, self.schedule, 1.0, self.degrees, 0.04, power=0)(np.ones(1))
        gains = (gains * hands if self.degrees else np.ones_like(hands))[..., None] * np.eye(2)
        with tables.table(str(path), readonly=False, ack=False) as table:
            first, second, uvw, window, sigma = map(
                table.getcol, ("ANTENNA1", "ANTENNA2", "UVW", "DATA_DESC_ID", "SIGMA")
            )
            times, step = np.unique(table.getcol("TIME"), return_inverse=True)
            turn = self._turn(path, times, mounts)
            data = np.zeros((len(uvw), windows.shape[1], 2, 2), complex)
            for number, frequency in enumerate(windows):
                own, leaked = window == number, np.eye(2) + leakage[number, :, :, None] * (1 - np.eye(2))
                jones = gains @ (_adjoint(turn) if self.in_sky_frame else np.eye(2)) @ leaked @ turn
                left, right = (jones[step[own], each[own], None] for each in (first, second))
                data[own] = left @ self._brightness(uvw[own], frequency, windows.mean()) @ _adjoint(right)
            data = (data + sigma[0, 0] * white(rng, data.shape[:3])).reshape(len(uvw), -1, 4)
            table.removecols(["DATA", "FLAG"])
            columns = [
                tables.makearrcoldesc("DATA", 0j, shape=data.shape[1:], valuetype="complex"),
                tables.makearrcoldesc("FLAG", False, shape=data.shape[1:]),
            ]
            table.addcols(tables.maketabdesc(columns))
            sigma = sigma.repeat(2, axis=1)
            for name, values in {"DATA": data, "FLAG": data == 0, "SIGMA": sigma, "WEIGHT": sigma**-2}.items():
                table.putcol(name, values)
        with tables.table(f"{path}/POLARIZATION", readonly=False, ack=False) as table:
            table.putcell("NUM_CORR", 0, 4)
            table.putcell("CORR_TYPE", 0, np.int32(np.arange(4) + (5 if self.array.feeds == "RL" else 9)))
            table.putcell("CORR_PRODUCT", 0, np.int32([[0, 0], [0, 1], [1, 0], [1, 1]]))
        with tables.table(f"{path}/ANTENNA", readonly=False, ack=False) as table:
            table.putcol("MOUNT", list(mounts))
        return leakage

    def _brightness(self, uvw, frequency, reference):
        i, q, u = (sum(source.visibilities(uvw, frequency, reference) for source in each) for each in self.sky)
        rows = [[i, q + 1j * u], [q - 1j * u, i]] if self.array.feeds == "RL" else [[i + q, u], [u, i - q]]
        return np.moveaxis(np.array(rows), (0, 1), (2, 3))

    def _turn(self, path, times, mounts):
        """Give P, (time, antenna, 2, 2), from the position angle of the zenith at the source."""
        with tables.table(f"{path}/FIELD", ack=False) as table:
            source = table.getcell("PHASE_DIR", 0)[0]
        up, days = erfa.s2c(*erfa.gc2gd(1, self.array.positions)[:2]), times / 86_400
        zenith = erfa.c2s(up @ erfa.c2t06a(2400000.5, days, 2400000.5, days, 0, 0))
        angle = erfa.pas(*source, *zenith) * [mount != "EQUATORIAL" for mount in mounts]
        angle += (np.pi / 2 - erfa.seps(*source, *zenith)) * [ELEVATION[mount] for mount in mounts]
        if self.array.feeds == "RL":
            return np.exp(1j * angle[..., None] * [-1, 1])[..., None] * np.eye(2)
        return np.cos(angle)[..., None, None] * np.eye(2) + np.sin(angle)[..., None, None] * [[0, 1], [-1, 0]]


def leakage_miss(found, truth):
    """Give the rms difference from a summary's leakages, without the part that only the source's polarisation sets."""
    miss = np.array(list(found.values())) @ [1, 1j] - truth
    shared = (miss[:, 0] - miss[:, 1].conj()).mean() / 2
    return float(np.sqrt(np.mean(np.abs(miss - [shared, -shared.conj()]) ** 2)))


def _adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)
