"""Prediction of a few point components by the Fourier sum itself."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from imaging.grid import SPEED_OF_LIGHT
from selfcal_jit import REORDER, kernel

TILE = 128  # rows whose sums stay in the first-level cache
RUN = 16  # channels stepped through by rotation before single-precision rounding matters
THREADED_TERMS = 10**7  # a smaller sum is done before threads could start
PHASE_TOLERANCE = 1e-7  # turns that uneven channel spacing may cost


def predict_points(
    uvw: np.ndarray, frequency: np.ndarray, direction: np.ndarray, flux: np.ndarray, *, threads: int = 1
) -> np.ndarray:
    """Sum ``flux exp(+2 pi i (frequency / c) uvw . direction)`` over components, to about 1e-6 of their flux.

    Parameters
    ----------
    uvw : (row, 3) float64, metres
    frequency : (chan,) float64, Hz
    direction : (source, 3) float64
        l, m and n - 1.
    flux : (source,) float

    Returns
    -------
    (row, chan) complex64
    """
    vis = np.empty((len(uvw), len(frequency)), np.complex64)
    wavenumber = frequency / SPEED_OF_LIGHT
    step = (wavenumber[-1] - wavenumber[0]) / max(len(wavenumber) - 1, 1)
    unevenness = np.abs(wavenumber - wavenumber[0] - step * np.arange(len(wavenumber))).max()
    longest_path = np.abs(uvw).max(initial=0.0) * np.abs(direction).sum(axis=1).max(initial=0.0)
    run = RUN if unevenness * longest_path < PHASE_TOLERANCE else 1
    uvw, direction = np.require(uvw, np.float64, ["C", "W"]), np.require(direction, np.float64, ["C", "W"])
    flux = flux.astype(np.float32)

    def fill(rows: slice) -> None:
        _sum_points(uvw[rows], wavenumber, step, run, direction, flux, vis[rows].view(np.float32))

    if threads == 1 or vis.size * len(flux) < THREADED_TERMS:
        fill(slice(None))
    else:
        share = -(-len(uvw) // threads)
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, [slice(first, first + share) for first in range(0, len(uvw), share)]))
    return vis


@kernel(fastmath=REORDER)
def _phasors(path: np.ndarray, wavenumber: float, size: float, real: np.ndarray, imag: np.ndarray) -> None:
    """``size exp(2 pi i path wavenumber)``, by series in the half angle, which the compiler can vectorise."""
    for row in range(TILE):
        turns = path[row] * wavenumber
        real[row] = turns - np.rint(turns)
    for row in range(TILE):
        x = real[row] * np.float32(np.pi)
        y = x * x
        sine = np.float32(1 / 362880) - y * np.float32(2.4665e-8)  # the last term also stands for those left out
        sine = np.float32(1 / 120) + y * (np.float32(-1 / 5040) + y * sine)
        sine = x + x * y * (np.float32(-1 / 6) + y * sine)
        cosine = np.float32(1 / 40320) + y * (np.float32(-1 / 3628800) + y * np.float32(1 / 479001600))
        cosine = np.float32(1 / 24) + y * (np.float32(-1 / 720) + y * cosine)
        cosine = np.float32(1) + y * (np.float32(-1 / 2) + y * cosine)
        real[row] = size * (cosine * cosine - sine * sine)
        imag[row] = (size + size) * sine * cosine


@kernel(fastmath=REORDER)
def _sum_points(
    uvw: np.ndarray,
    wavenumber: np.ndarray,
    step: float,
    run: int,
    direction: np.ndarray,
    flux: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill out[row, 2 chan + (0, 1)] with the real and imaginary sums, a tile of rows and a run of channels at once."""
    # Arrays made here, of a fixed length, are known not to overlap, so the loops over them become vector code.
    u, v, w, path = np.empty(TILE), np.empty(TILE), np.empty(TILE), np.empty(TILE)
    real, imag = np.empty(TILE, np.float32), np.empty(TILE, np.float32)
    turn_real, turn_imag = np.empty(TILE, np.float32), np.empty(TILE, np.float32)
    sum_real, sum_imag = np.empty(RUN * TILE, np.float32), np.empty(RUN * TILE, np.float32)
    for first_row in range(0, len(uvw), TILE):
        rows = min(TILE, len(uvw) - first_row)
        for row in range(TILE):
            index = first_row + min(row, rows - 1)
            u[row], v[row], w[row] = uvw[index, 0], uvw[index, 1], uvw[index, 2]
        for first in range(0, len(wavenumber), run):
            channels = min(run, len(wavenumber) - first)
            for index in range(channels * TILE):
                sum_real[index] = sum_imag[index] = 0
            for source in range(len(flux)):
                east, north, up = direction[source, 0], direction[source, 1], direction[source, 2]
                for row in range(TILE):
                    path[row] = u[row] * east + v[row] * north + w[row] * up
                _phasors(path, wavenumber[first], flux[source], real, imag)
                if channels > 1:
                    _phasors(path, step, np.float32(1), turn_real, turn_imag)
                for channel in range(channels):
                    for row in range(TILE):
                        a, b, slot = real[row], imag[row], np.uint64(channel * TILE + row)
                        sum_real[slot] += a
                        sum_imag[slot] += b
                        real[row] = a * turn_real[row] - b * turn_imag[row]
                        imag[row] = a * turn_imag[row] + b * turn_real[row]
            for row in range(rows):
                for channel in range(channels):
                    out[first_row + row, 2 * (first + channel)] = sum_real[channel * TILE + row]
                    out[first_row + row, 2 * (first + channel) + 1] = sum_imag[channel * TILE + row]
