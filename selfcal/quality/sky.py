"""What the residuals show of the sky: sources beyond the image, extended flux, spectra and errors of one source.

All of it is read from a subset of the samples, so that its cost does not grow with the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

import imaging
from selfcal.quality.bins import Bins
from selfcal.quality.noise import Noise
from selfcal.quality.patterns import Fit, constants, slopes
from selfcal.quality.samples import Samples
from selfcal.quality.table import Table, ratio
from selfcal.visibilities import SPEED_OF_LIGHT

SUBSET_SAMPLES = 2**19
WIDE_PIXELS = 512
WIDE_FIELDS = (3.0, 8.0)  # the least and the most image widths that the search for further sources covers
PEAK_SIGMA = 6.0  # times an image's own rms: no pixel of noise reaches it
EXTENDED_BEAMS = (3.0, 6.0, 12.0, 24.0)  # the widths of the Gaussians that look for extended flux


def subset(samples: Samples, bins: Bins) -> Table:
    """Pick samples of Stokes I: some channels of each row, and if there are still too many, some time ranges."""
    chunk, labels = samples.chunk, bins.labels(samples.chunk)
    count, step = len(chunk.frequency), min(-(-bins.row_count // SUBSET_SAMPLES), len(bins.start))
    each = int(np.clip(SUBSET_SAMPLES * step // bins.row_count, 1, count))
    rows = np.flatnonzero(labels["range"] % step == 0)
    turn = (chunk.rows.number[rows] * 0.6180339887 % 1)[:, None]  # each row has other channels
    row, channel = np.repeat(rows, each), ((np.arange(each) + turn) * count / each).astype(int).ravel() % count
    weight = samples.weight[:, row, channel]
    keys = {"group": labels["group"], "range": labels["range"], "field": chunk.rows.field}
    keys |= {"antenna1": chunk.rows.antenna1, "antenna2": chunk.rows.antenna2}
    columns = {
        "sum": (samples.residual[:, row, channel] * weight).sum(axis=0),
        "weight": weight.sum(axis=0),
        "uvw": chunk.rows.uvw[row] * (chunk.frequency[channel] / SPEED_OF_LIGHT)[:, None],
        "x": (chunk.frequency - chunk.frequency.mean())[channel],
    }
    table = Table({name: values[row] for name, values in keys.items()}, columns)
    return table.where((table["weight"] > 0) & np.isfinite(table["sum"]))


def fringe(uvw: np.ndarray, east: float, north: float) -> np.ndarray:
    """Give the conjugate of a unit point's visibilities, for UVW in wavelengths."""
    squared = min(east**2 + north**2, 1.0)
    return unwind(uvw @ [east, north, -squared / (1 + np.sqrt(1 - squared))])


def unwind(turns: np.ndarray) -> np.ndarray:
    """Give ``exp(-2 pi i turns)`` in single precision."""
    angle = (-2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(angle) + np.complex64(1j) * np.sin(angle)


@dataclass(frozen=True)
class Peak:
    """A source in the residuals: the chi-square that it would remove, its flux in Jy, and its place in radians."""

    removed: float = 0.0
    flux: float = 0.0
    east: float = 0.0
    north: float = 0.0
    width: float = 0.0


class SkyErrors:
    """The subset of one field. Chi-squares are scaled to all the data, whose true weights sum to `total`."""

    def __init__(self, samples: Table, noise: Noise, bins: Bins, total: float, threads: int) -> None:
        variance = noise.continuum[samples["group"]]
        self._table, self._uvw, self._threads = (
            samples.keyed(window=samples["group"] % bins.windows),
            samples["uvw"],
            threads,
        )
        self._sum, self._weight = samples["sum"] / variance, samples["weight"] / variance
        self._length = np.hypot(*self._uvw[:, :2].T)
        self._scale = float(ratio(total, self._weight.sum()))

    def of_sources(self, places: list[tuple[float, float]], blank: tuple[float, float]) -> tuple[float, Peak]:
        """Give what a spectrum for each source would remove, and the source whose own gains would remove the most.

        Any error that is smooth in time lends itself to such fits, so what they remove at a `blank` place is deducted.
        """
        spectra, gains = zip(*(self._of_source(*place) for place in [*places, blank]), strict=True)
        spectral = sum(max(each.excess - spectra[-1].excess, 0) for each in spectra[:-1])
        worst = int(np.argmax([each.excess for each in gains[:-1]]))
        own = max(gains[worst].excess - gains[-1].excess, 0)
        return self._scale * spectral, Peak(self._scale * own, 0.0, *places[worst])

    def _of_source(self, east: float, north: float) -> tuple[Fit, Fit]:
        table, weight = self._table, self._weight
        lean, x = self._sum * fringe(self._uvw, east, north), table["x"]
        sums = table.having(lean=lean, lean_x=lean * x, model=weight, model_x=weight * x, model_xx=weight * x * x)
        sums = sums.by("window")
        spectrum = slopes(sums, "window", phase=False) - constants(sums, phase=False)
        size = int(max(table["antenna1"].max(), table["antenna2"].max())) + 1
        ends = np.concatenate([table["range"] * size + table[end] for end in ("antenna1", "antenna2")])
        common = ratio(np.bincount(table["range"], lean.real), np.bincount(table["range"], weight))
        lean = lean - weight * common[table["range"]]
        real, imaginary, total = (
            np.bincount(ends, np.r_[values, sign * values])
            for values, sign in ((lean.real, 1), (lean.imag, -1), (weight, 1))
        )
        return spectrum, Fit(float(ratio(real**2 + imaginary**2, total).sum()), 2 * int(np.count_nonzero(total)))

    def beyond(self, width: float, primary_beam: float) -> Peak:
        """Find the brightest source outside an image of this width, on the baselines that a wider image can hold."""
        resolved = WIDE_PIXELS / (2.5 * np.quantile(self._length, 0.3) + 1e-30)
        wide = np.clip(min(4 * primary_beam, resolved), *(np.array(WIDE_FIELDS) * width))
        grid = imaging.Grid(WIDE_PIXELS, float(min(wide, 1.2)) / WIDE_PIXELS)
        image, weight = self._image(grid, self._length * grid.pixel < 0.45, w_tolerance=0.3)
        east, north = grid.directions()
        peak = self._peak(grid, image * (np.maximum(abs(east), abs(north)) > 0.49 * width), imaging.robust_rms(image))
        if not peak.flux or peak.flux < 0.7 * np.abs(image).max():  # it may be the sidelobe of something inside
            return Peak()
        flux = peak.flux / weight
        return Peak(flux**2 * self._weight.sum() * self._scale, flux, peak.east, peak.north)

    def extended(self, width: float, beam: float) -> Peak:
        """Find the Gaussian inside an image of this width that removes the most, if it is more than a point there."""
        best = Peak()
        for size in (beams * beam for beams in EXTENDED_BEAMS if beams * beam < width / 2):
            pixels = int(np.clip(2 * round(1.5 * width / size), 32, WIDE_PIXELS))
            grid = imaging.Grid(pixels, min(width / pixels, size / 3))
            taper = np.exp(-((np.pi * size * self._length) ** 2) / np.log(16))
            taper[taper < 0.02] = 0
            if (norm := float(self._weight @ taper**2)) > 0:
                peak = self._peak(grid, self._image(grid, taper, w_tolerance=1.0)[0], np.sqrt(norm))
                point = (self._sum @ fringe(self._uvw, peak.east, peak.north)).real ** 2 / self._weight.sum()
                if (removed := peak.flux**2 / norm) > max(best.removed / self._scale, 2 * point):
                    best = Peak(removed * self._scale, peak.flux / norm, peak.east, peak.north, size)
        return best

    def _image(self, grid: imaging.Grid, taper: np.ndarray, *, w_tolerance: float) -> tuple[np.ndarray, float]:
        used = np.flatnonzero(taper)
        weight = self._weight[used] * taper[used]
        values = (self._sum[used] / self._weight[used])[:, None]
        where = grid, self._uvw[used], np.array([SPEED_OF_LIGHT])
        settings: dict[str, Any] = {"accuracy": 1e-2, "w_tolerance": w_tolerance}
        return imaging.grid_visibilities(
            *where, values, weight[:, None], threads=self._threads, **settings
        ), weight.sum()

    @staticmethod
    def _peak(grid: imaging.Grid, image: np.ndarray, rms: float) -> Peak:
        (y, x), (east, north) = np.unravel_index(image.argmax(), image.shape), grid.directions()
        return (
            Peak(0.0, float(image[y, x]), float(east[0, x]), float(north[y, 0]))
            if image[y, x] > PEAK_SIGMA * rms
            else Peak()
        )
