"""The Fourier sum itself, for a few points and Gaussians: their visibilities, and the gradient of a misfit."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from imaging.grid import SPEED_OF_LIGHT
from imaging.jit import REORDER, kernel
from imaging.jit.threads import in_order, unshared

TILE = 128  # rows whose sums stay in the first-level cache
RUN = 16  # channels stepped through by rotation before single-precision rounding matters
GROUP = 4  # channels stepped through in registers: `_sum_points` names the flux of each
THREADED_TERMS = 10**7  # a smaller sum is done before threads could start
PHASE_TOLERANCE = 1e-7  # turns that uneven channel spacing may cost

Result = TypeVar("Result")


def predict_points(
    uvw: np.ndarray,
    frequency: np.ndarray,
    direction: np.ndarray,
    flux: np.ndarray,
    covariance: np.ndarray | None = None,
    *,
    threads: int = 1,
) -> np.ndarray:
    """Sum ``flux exp(+2 pi i (frequency / c) uvw . direction)`` over components, to about 1e-6 of their flux.

    Parameters
    ----------
    uvw : (row, 3) float64, metres
    frequency : (chan,) float64, Hz
    direction : (source, 3) float64
        l, m and n - 1.
    flux : (source,) or (source, chan) float
    covariance : (source, 3) float, optional
        Makes them Gaussians: the second moments ll, lm and mm.

    Returns
    -------
    (row, chan) complex64
    """
    vis = np.empty((len(uvw), len(frequency)), np.complex64)
    uvw, shared = _arguments(uvw, frequency, direction, flux, covariance)
    _by_rows(lambda rows: _sum_points(uvw[rows], *shared, vis[rows].view(np.float32)), vis, len(flux), threads)
    return vis


def correlate_points(
    uvw: np.ndarray,
    frequency: np.ndarray,
    direction: np.ndarray,
    flux: np.ndarray,
    covariance: np.ndarray,
    vis: np.ndarray,
    weight: np.ndarray,
    *,
    threads: int = 1,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum ``weight Re(vis conj(D))``, where D is a derivative of the visibilities of `predict_points`.

    Returns
    -------
    by_flux : (source, chan) float
    by_shape : (source, 6) float
        For the three parts of the direction, then of the covariance.
    power : (2,) float
        The sums of ``weight |vis|^2`` and of ``|weight vis|^2``.
    """
    uvw, shared = _arguments(uvw, frequency, direction, flux, covariance)
    vis, weight = np.require(vis, np.complex64, ["C", "W"]), np.require(weight, np.float32, ["C", "W"])

    def sums(rows: slice) -> tuple[np.ndarray, ...]:
        found = np.zeros((len(flux), len(frequency))), np.zeros((len(flux), 6)), np.zeros(2)
        _correlate(uvw[rows], *shared, vis[rows].view(np.float32), weight[rows], *found)
        return found

    by_flux, by_shape, power = (
        np.sum(each, axis=0) for each in zip(*_by_rows(sums, vis, len(flux), threads), strict=True)
    )
    return by_flux, by_shape * np.pi * np.array([2, 2, 2, -2 * np.pi, -4 * np.pi, -2 * np.pi]), power


def _arguments(
    uvw: np.ndarray, frequency: np.ndarray, direction: np.ndarray, flux: np.ndarray, covariance: np.ndarray | None
) -> tuple[np.ndarray, tuple[object, ...]]:
    wavenumber = np.asarray(frequency, np.float64) / SPEED_OF_LIGHT
    step = (wavenumber[-1] - wavenumber[0]) / max(len(wavenumber) - 1, 1)
    unevenness = np.abs(wavenumber - wavenumber[0] - step * np.arange(len(wavenumber))).max()
    longest_path = np.abs(uvw).max(initial=0.0) * np.abs(direction).sum(axis=1).max(initial=0.0)
    run = RUN if unevenness * longest_path < PHASE_TOLERANCE else 1
    spectra = np.empty((len(flux), len(frequency)), np.float32)
    spectra[:] = flux if flux.ndim == 2 else flux[:, None]
    spread = np.zeros((len(flux), 3)) if covariance is None else covariance * np.array([2, 4, 2]) * np.pi**2
    uvw, direction, spread = (np.require(each, np.float64, ["C", "W"]) for each in (uvw, direction, spread))
    return uvw, (wavenumber, step, run, direction, spread, spectra)


def _by_rows(work: Callable[[slice], Result], vis: np.ndarray, sources: int, threads: int) -> list[Result]:
    if unshared(threads) == 1 or vis.size * sources < THREADED_TERMS:
        return [work(slice(None))]
    share = -(-len(vis) // threads)
    return list(in_order(work, [slice(first, first + share) for first in range(0, len(vis), share)], threads))


@kernel(fastmath=REORDER, inline="always")
def phasor(turns: float) -> tuple[np.float32, np.float32]:
    """``exp(2 pi i turns)``, by series in the half angle, which the compiler can vectorise."""
    x = np.float32(turns - np.rint(turns)) * np.float32(np.pi)
    y = x * x
    sine = np.float32(1 / 362880) - y * np.float32(2.4665e-8)  # the last term also stands for those left out
    sine = np.float32(1 / 120) + y * (np.float32(-1 / 5040) + y * sine)
    sine = x + x * y * (np.float32(-1 / 6) + y * sine)
    cosine = np.float32(1 / 40320) + y * (np.float32(-1 / 3628800) + y * np.float32(1 / 479001600))
    cosine = np.float32(1 / 24) + y * (np.float32(-1 / 720) + y * cosine)
    cosine = np.float32(1) + y * (np.float32(-1 / 2) + y * cosine)
    return cosine * cosine - sine * sine, np.float32(2) * sine * cosine


@kernel(fastmath=REORDER, inline="always")
def _decay(exponent: float) -> float:
    """``exp(-64 exponent) - 1`` to 1e-7, by a series and six squarings, which the compiler can vectorise."""
    y = -exponent if exponent < np.float32(0.3) else np.float32(-0.3)
    less_one = y + y * y * (np.float32(1 / 2) + y * (np.float32(1 / 6) + y * np.float32(1 / 24)))
    less_one *= np.float32(2) + less_one
    less_one *= np.float32(2) + less_one
    less_one *= np.float32(2) + less_one
    less_one *= np.float32(2) + less_one
    less_one *= np.float32(2) + less_one
    return less_one * (np.float32(2) + less_one)  # type: ignore[return-value]


@kernel(fastmath=REORDER, inline="always")
def _begin_run(
    path: np.ndarray,
    fading: np.ndarray,
    resolved: bool,
    lowest: float,
    step: float,
    real: np.ndarray,
    imag: np.ndarray,
    turn_real: np.ndarray,
    turn_imag: np.ndarray,
    bend: np.ndarray,
) -> None:
    """Give the visibilities of unit flux at the lowest wavenumber, and the factor that takes them a step higher.

    For a Gaussian that factor itself changes by the share `bend` with each step.
    """
    if step:
        for row in range(TILE):
            real[row], imag[row] = phasor(path[row] * lowest)
            turn_real[row], turn_imag[row] = phasor(path[row] * step)
    else:
        for row in range(TILE):
            real[row], imag[row] = phasor(path[row] * lowest)
    if resolved:
        at_first, by_step = np.float32(lowest**2 / 64), np.float32(step * (2 * lowest + step) / 64)
        rate = np.float32(2 * step**2 / 64)
        for row in range(TILE):
            share, fall = np.float32(1) + _decay(at_first * fading[row]), np.float32(1) + _decay(by_step * fading[row])
            real[row], imag[row] = real[row] * share, imag[row] * share
            turn_real[row], turn_imag[row] = turn_real[row] * fall, turn_imag[row] * fall
            bend[row] = _decay(rate * fading[row])


@kernel(fastmath=REORDER)
def _sum_points(
    uvw: np.ndarray,
    wavenumber: np.ndarray,
    step: float,
    run: int,
    direction: np.ndarray,
    spread: np.ndarray,
    flux: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill out[row, 2 chan + (0, 1)] with the real and imaginary sums, a tile of rows and a run of channels at once."""
    # Arrays made here, of a fixed length, are known not to overlap, so the loops over them become vector code.
    u, v, w, path = np.empty(TILE), np.empty(TILE), np.empty(TILE), np.empty(TILE)
    real, imag, fading = np.empty(TILE, np.float32), np.empty(TILE, np.float32), np.empty(TILE, np.float32)
    turn_real, turn_imag, bend = np.zeros(TILE, np.float32), np.zeros(TILE, np.float32), np.zeros(TILE, np.float32)
    sums, sizes = np.empty(2 * RUN * TILE, np.float32), np.zeros(RUN, np.float32)
    for first_row in range(0, len(uvw), TILE):
        rows = min(TILE, len(uvw) - first_row)
        for row in range(TILE):
            index = first_row + min(row, rows - 1)
            u[row], v[row], w[row] = uvw[index, 0], uvw[index, 1], uvw[index, 2]
        for first in range(0, len(wavenumber), run):
            channels = min(run, len(wavenumber) - first)
            lowest, rise = wavenumber[first : first + channels].min(), abs(step) * (channels > 1)
            sense = 1 if step > 0 else -1
            start = first if step > 0 else first + channels - 1
            sums[: 2 * TILE * GROUP * -(-channels // GROUP)] = 0
            for source in range(len(flux)):
                east, north, up = direction[source, 0], direction[source, 1], direction[source, 2]
                uu, uv, vv = spread[source, 0], spread[source, 1], spread[source, 2]
                for row in range(TILE):
                    path[row] = u[row] * east + v[row] * north + w[row] * up
                resolved = uu + vv > 0
                if resolved:
                    for row in range(TILE):
                        fading[row] = (uu * u[row] + uv * v[row]) * u[row] + vv * v[row] * v[row]
                _begin_run(path, fading, resolved, lowest, rise, real, imag, turn_real, turn_imag, bend)
                for count in range(channels):
                    sizes[count] = flux[source, start + sense * count]
                for count in range(0, channels, GROUP):
                    own = sizes[count], sizes[count + 1], sizes[count + 2], sizes[count + 3]
                    base = np.uint64(2 * TILE * count)
                    for row in range(TILE):
                        a, b, c, d = real[row], imag[row], turn_real[row], turn_imag[row]
                        bent = bend[row] if resolved else np.float32(0)
                        for each in range(GROUP):
                            slot = base + np.uint64(2 * TILE * each + row)
                            sums[slot] += own[each] * a
                            sums[slot + np.uint64(TILE)] += own[each] * b
                            a, b, c, d = a * c - b * d, a * d + b * c, c + c * bent, d + d * bent
                        real[row], imag[row], turn_real[row], turn_imag[row] = a, b, c, d
            for row in range(rows):
                for count in range(channels):
                    channel = np.uint64(2 * (start + sense * count))
                    out[first_row + row, channel] = sums[np.uint64(2 * TILE * count + row)]
                    out[first_row + row, channel + np.uint64(1)] = sums[np.uint64((2 * count + 1) * TILE + row)]


@kernel(fastmath=REORDER)
def _correlate(
    uvw: np.ndarray,
    wavenumber: np.ndarray,
    step: float,
    run: int,
    direction: np.ndarray,
    spread: np.ndarray,
    flux: np.ndarray,
    vis: np.ndarray,
    weight: np.ndarray,
    by_flux: np.ndarray,
    by_shape: np.ndarray,
    power: np.ndarray,
) -> None:
    """The transpose of `_sum_points`, tiled alike, without the constant factors of the derivatives."""
    u, v, w, path = np.empty(TILE), np.empty(TILE), np.empty(TILE), np.zeros(TILE)
    real, imag, fading = np.empty(TILE, np.float32), np.empty(TILE, np.float32), np.empty(TILE, np.float32)
    turn_real, turn_imag, bend = np.zeros(TILE, np.float32), np.zeros(TILE, np.float32), np.zeros(TILE, np.float32)
    shift, growth = np.empty(TILE, np.float32), np.empty(TILE, np.float32)
    data_real, data_imag = np.empty(RUN * TILE, np.float32), np.empty(RUN * TILE, np.float32)
    for first_row in range(0, len(uvw), TILE):
        rows = min(TILE, len(uvw) - first_row)
        for row in range(rows):
            index = first_row + row
            u[row], v[row], w[row] = uvw[index, 0], uvw[index, 1], uvw[index, 2]
        for first in range(0, len(wavenumber), run):
            channels, misfit, scatter = min(run, len(wavenumber) - first), 0.0, 0.0
            for row in range(rows):
                index = first_row + row
                for channel in range(first, first + channels):
                    share = weight[index, channel]
                    a, b, slot = vis[index, 2 * channel], vis[index, 2 * channel + 1], (channel - first) * TILE + row
                    data_real[slot], data_imag[slot] = share * a, share * b
                    squared = np.float64(share) * (np.float64(a) * a + np.float64(b) * b)
                    misfit, scatter = misfit + squared, scatter + share * squared
            power[0] += misfit
            power[1] += scatter
            for source in range(len(flux)):
                east, north, up = direction[source, 0], direction[source, 1], direction[source, 2]
                uu, uv, vv = spread[source, 0], spread[source, 1], spread[source, 2]
                for row in range(rows):
                    path[row] = u[row] * east + v[row] * north + w[row] * up
                    fading[row] = (uu * u[row] + uv * v[row]) * u[row] + vv * v[row] * v[row]
                    shift[row] = growth[row] = 0
                resolved, lowest = uu + vv > 0, wavenumber[first : first + channels].min()
                rise = abs(step) * (channels > 1)
                _begin_run(path, fading, resolved, lowest, rise, real, imag, turn_real, turn_imag, bend)
                for count in range(channels):
                    channel = count if step > 0 else channels - 1 - count
                    number, total = wavenumber[first + channel], np.float32(0)
                    once = np.float32(flux[source, first + channel] * number)
                    twice = np.float32(once * number)
                    for row in range(rows):
                        a, b, slot = real[row], imag[row], np.uint64(channel * TILE + row)  # type: ignore[assignment]
                        along = data_real[slot] * a + data_imag[slot] * b
                        across = data_imag[slot] * a - data_real[slot] * b
                        total += along
                        shift[row] += once * across
                        growth[row] += twice * along
                        real[row] = a * turn_real[row] - b * turn_imag[row]
                        imag[row] = a * turn_imag[row] + b * turn_real[row]
                        if resolved:
                            turn_real[row] += turn_real[row] * bend[row]
                            turn_imag[row] += turn_imag[row] * bend[row]
                    by_flux[source, first + channel] += total
                east = north = up = uu = uv = vv = 0.0
                for row in range(rows):
                    east, north, up = east + shift[row] * u[row], north + shift[row] * v[row], up + shift[row] * w[row]
                    uu += growth[row] * u[row] * u[row]
                    uv += growth[row] * u[row] * v[row]
                    vv += growth[row] * v[row] * v[row]
                by_shape[source, 0] += east
                by_shape[source, 1] += north
                by_shape[source, 2] += up
                by_shape[source, 3] += uu
                by_shape[source, 4] += uv
                by_shape[source, 5] += vv
