"""Observing a sky: a Measurement Set written with casacore alone, and beside it the true visibilities."""

import shutil
from dataclasses import dataclass

import numpy as np
from casacore import tables

from tests.scenes.arrays import Array, Schedule
from tests.scenes.sky import ARCSECOND
from tests.scenes.troubles import drift, white

_MJD = 59_000


@dataclass(frozen=True)
class Rows:
    """The rows of one window: the integration and the antennas of each."""

    step: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def of(self, antenna):
        return (self.first == antenna) | (self.second == antenna)

    def product(self, gains):
        return gains[self.step, self.first] * gains[self.step, self.second].conj()


@dataclass(frozen=True)
class Observation:
    """`windows` is (window, channel) Hz, and `rms` the thermal noise of one pointing's naturally weighted image.

    `pointings`, in arcseconds east and north, are visited one scan each in turn.
    """

    array: Array
    declination: float
    schedule: Schedule
    windows: np.ndarray
    sky: list
    rms: float
    gains: object = None
    faults: tuple = ()
    pointings: tuple = ((0, 0),)
    beam: bool = False
    day: int = 0

    def write(self, path, rng):
        seconds, windows, antennas = self.schedule.seconds, np.asarray(self.windows, float), len(self.array)
        first, second = np.triu_indices(antennas, 1)
        rows = Rows(np.repeat(np.arange(len(seconds)), len(first)), *np.tile([first, second], len(seconds)))
        places = self.array.uvw(seconds, np.radians(self.declination))
        uvw = places[rows.step, rows.first] - places[rows.step, rows.second]
        field = self.schedule.scan[rows.step] % len(self.pointings)
        sigma = self.rms * np.sqrt(2 * windows.size * len(uvw) / len(self.pointings))
        wobbles = {
            source: 1
            + source.wobble * np.dot([1, 1j], [drift(rng, seconds, antennas, 1200).ravel() for _ in range(2)]) / 2**0.5
            for source in self.sky
            if source.wobble
        }
        truth = np.zeros((len(windows), len(uvw), windows.shape[1]), np.complex64)
        data = np.empty((*truth.shape, 2), np.complex64)
        for window, frequency in enumerate(windows):
            seen = np.zeros(truth.shape[1:], complex)
            for number, pointing in enumerate(self.pointings):
                own = field == number
                for source in self.sky:
                    values = source.visibilities(
                        uvw[own], frequency, windows.mean(), pointing, self.beam and self.array.dish
                    )
                    truth[window, own] += values
                    if source.wobble:
                        values *= rows.product(wobbles[source].reshape(-1, antennas))[own, None]
                    seen[own] += values
            data[window] = seen[..., None] + sigma * white(rng, seen.shape)
            if self.gains:
                data[window] *= rows.product(self.gains(frequency))[..., None]
            for fault in self.faults:
                fault(data[window], rows, frequency)

        window, row = np.indices(truth.shape[:2]).reshape(2, -1)
        order = np.lexsort((window, rows.step[row]))
        window, row, ones = window[order], row[order], np.ones(len(order))
        time = _MJD * 86_400.0 + self.day * 86_164.0905 + seconds[rows.step[row]]
        columns = {
            "DATA": data[window, row],
            "UVW": uvw[row],
            "ANTENNA1": rows.first[row],
            "ANTENNA2": rows.second[row],
            "SCAN_NUMBER": 1 + self.schedule.scan[rows.step[row]],
            "FIELD_ID": field[row],
            "DATA_DESC_ID": window,
            "PROCESSOR_ID": np.full(len(row), -1),
            "WEIGHT": np.full((len(row), 2), sigma**-2, np.float32),
            "SIGMA": np.full((len(row), 2), sigma, np.float32),
        }
        columns |= dict.fromkeys(("TIME", "TIME_CENTROID"), time)
        columns |= dict.fromkeys(("INTERVAL", "EXPOSURE"), self.schedule.integration * ones)
        _write_rows(path, columns)
        self._describe(path, windows, time)
        np.savez(f"{path}.truth.npz", sky=truth[window, row], sigma=sigma)
        return path

    def _describe(self, path, windows, time):
        array, count, declination = self.array, len(self.array), np.radians(self.declination)
        transit = (np.radians(280.46061837 + 360.98564736629 * (_MJD - 51_544.5)) + array.longitude) % (2 * np.pi)
        centres = [transit, declination] + np.array(self.pointings)[:, None] * ARCSECOND / [np.cos(declination), 1]
        width = np.full(windows.shape, np.diff(windows[0]).mean() if windows.shape[1] > 1 else 0.008 * windows.mean())
        names = [[f"{letter}{number:03}" for number in range(count)] for letter in "AP"]
        subtables = {
            "ANTENNA": (
                {"NAME": names[0], "STATION": names[1], "POSITION": array.positions},
                {"DISH_DIAMETER": array.dish, "MOUNT": "ALT-AZ", "TYPE": "GROUND-BASED", "OFFSET": np.zeros(3)},
            ),
            "FEED": (
                {"ANTENNA_ID": list(range(count))},
                {"SPECTRAL_WINDOW_ID": -1, "BEAM_ID": -1, "NUM_RECEPTORS": 2, "TIME": time[0], "INTERVAL": 1e30}
                | {"BEAM_OFFSET": np.zeros((2, 2)), "POLARIZATION_TYPE": list(array.feeds), "POSITION": np.zeros(3)}
                | {"POL_RESPONSE": np.eye(2, dtype=np.complex64), "RECEPTOR_ANGLE": np.zeros(2)},
            ),
            "FIELD": (
                dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), centres),
                {"NAME": "target", "TIME": time[0]},
            ),
            "SPECTRAL_WINDOW": (
                {"CHAN_FREQ": windows, "REF_FREQUENCY": windows[:, 0], "TOTAL_BANDWIDTH": width.sum(axis=1)}
                | dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), width),
                {"NUM_CHAN": windows.shape[1], "MEAS_FREQ_REF": 5, "NET_SIDEBAND": 1},
            ),
            "POLARIZATION": (
                {"CORR_TYPE": [np.int32([5, 8] if array.feeds == "RL" else [9, 12])]},
                {"NUM_CORR": 2, "CORR_PRODUCT": np.int32([[0, 0], [1, 1]])},
            ),
            "DATA_DESCRIPTION": ({"SPECTRAL_WINDOW_ID": list(range(len(windows)))}, {"POLARIZATION_ID": 0}),
            "STATE": ({"OBS_MODE": ["OBSERVE_TARGET#ON_SOURCE"]}, {"SIG": True}),
            "OBSERVATION": ({"TELESCOPE_NAME": [array.telescope]}, {"TIME_RANGE": time[[0, -1]]}),
        }
        for name, (by_row, shared) in subtables.items():
            with tables.table(f"{path}/{name}", readonly=False, ack=False) as table:
                for row, values in enumerate(zip(*by_row.values(), strict=True)):
                    table.addrows(1)
                    for column, value in (dict(zip(by_row, values, strict=True)) | shared).items():
                        table.putcell(column, row, value)


def _write_rows(path, columns):
    shutil.rmtree(path, ignore_errors=True)
    rows, channels, _ = columns["DATA"].shape
    tiled = {"shape": [channels, 2], "datamanagertype": "TiledColumnStMan"}
    layout = tables.maketabdesc(
        [
            tables.makearrcoldesc("DATA", 0j, valuetype="complex", datamanagergroup="DATA", **tiled),
            tables.makearrcoldesc("FLAG", False, datamanagergroup="FLAG", **tiled),
        ]
    )
    tile = {"DEFAULTTILESHAPE": np.int32([2, channels, max(1, 2**15 // channels)])}
    with tables.default_ms(str(path), layout, tables.makedminfo(layout, {"DATA": tile, "FLAG": tile})) as table:
        table.addrows(rows)
        for name, values in (columns | {"FLAG": np.zeros(columns["DATA"].shape, bool)}).items():
            table.putcol(name, values)
