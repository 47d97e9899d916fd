"""Circular Gaussians at any position in a patch of sky, and their direct Fourier transform."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from imaging.direct import phasor
from imaging.gridding import directions
from imaging.jit import REORDER, kernel
from imaging.jit.threads import in_order

BLOCK = 128  # components whose sums stay in the first-level cache
NEGLIGIBLE = 1e-7  # of a Gaussian's flux: a sample that sees less is passed over
_DECAY = math.pi**2 / (4 * math.log(2))


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Components of a patch, by rising width.

    Attributes
    ----------
    position : (component, 2) float
        Radians east and north of the patch's centre.
    scale : (component,) int
        Which of the patch's widths each has.
    spectrum : (component, term) float
        Coefficients of the patch's spectral polynomials. The first is 1.
    flux : (component,) float
        In Jy, averaged over the band.
    """

    position: np.ndarray
    scale: np.ndarray
    spectrum: np.ndarray
    flux: np.ndarray

    @classmethod
    def none(cls, terms: int) -> Gaussians:
        return cls(np.zeros((0, 2)), np.zeros(0, np.int64), np.zeros((0, terms)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.flux)

    def __getitem__(self, which: np.ndarray | slice) -> Gaussians:
        return Gaussians(self.position[which], self.scale[which], self.spectrum[which], self.flux[which])

    def __add__(self, other: Gaussians) -> Gaussians:
        both = Gaussians(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))
        return both[np.argsort(both.scale, kind="stable")]

    def with_flux(self, flux: np.ndarray) -> Gaussians:
        return replace(self, flux=flux)


class Transform:
    """From the Gaussians of a patch to some samples: ``V = flux spectrum(band) taper exp(+2 pi i uv . position)``.

    Parameters
    ----------
    uvw : (sample, 3) float
        In wavelengths.
    band : (sample,) int
    polynomials : (term, band) float
        The spectral polynomials.
    widths : (scale,) float
        FWHM in radians.

    Attributes
    ----------
    taper : (scale, sample) float32
        The visibility of each width at unit flux.
    """

    def __init__(
        self, uvw: np.ndarray, band: np.ndarray, polynomials: np.ndarray, widths: np.ndarray, threads: int = 1
    ) -> None:
        self.uv, self.band, self.polynomials, self.widths = uvw[:, :2], band.astype(np.int64), polynomials, widths
        self.taper = np.stack([taper(width, np.hypot(*self.uv.T)).astype(np.float32) for width in widths])
        self._uvw, self.threads = np.ascontiguousarray(uvw, np.float32), threads

    def predict(self, sky: Gaussians) -> np.ndarray:
        """Give the visibilities, with the w term: (sample,) complex64."""

        def of_block(block: slice) -> np.ndarray:
            _predict(*self._arguments(sky[block], sky.flux[block]), part := np.zeros(len(self.uv), np.complex64))
            return part

        return sum(in_order(of_block, self.blocks(sky), self.threads), np.zeros(len(self.uv), np.complex64))

    def project(self, sky: Gaussians, columns: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        """Give ``Re([columns, values]^H V)`` as (column + 1, component).

        V holds the visibilities of one of `blocks` at unit flux. Like the normal matrix, it has no w term.
        """
        sums = np.zeros((columns.shape[1] + 1, BLOCK))
        _project(*self._arguments(sky, 1.0), columns.indptr, columns.indices, columns.data, values, sums)
        return sums

    def blocks(self, sky: Gaussians) -> list[slice]:
        """Cut the components into runs of one width, of at most `BLOCK`."""
        edges = np.searchsorted(sky.scale, np.arange(len(self.widths) + 1)).tolist()
        return [slice(at, min(at + BLOCK, stop)) for start, stop in pairwise(edges) for at in range(start, stop, BLOCK)]

    def _arguments(self, sky: Gaussians, flux: np.ndarray | float) -> tuple[np.ndarray, ...]:
        padding = [(0, 0), (0, -len(sky) % 32)]  # whole vectors leave the loops no remainder
        direction, spectra = directions(*sky.position.T).T, (sky.spectrum @ self.polynomials).T * flux
        own = (np.ascontiguousarray(np.pad(each, padding), np.float32) for each in (direction, spectra))
        return self._uvw, self.band, self.taper[sky.scale[0]], *own


def gridder(turns: np.ndarray, shape: Sequence[int], accuracy: float, **options: Any) -> Any:
    """Plan transforms between a grid and samples at some turns a pixel. One thread gives the same bits every time."""
    from ducc0.nufft import plan

    return plan(nu2u=True, coord=turns, grid_shape=shape, epsilon=accuracy, nthreads=1, periodicity=1.0, **options)


def taper(width: float, length: np.ndarray) -> np.ndarray:
    """Give the visibility of a Gaussian of unit flux, with its FWHM in radians, at lengths in wavelengths."""
    return np.exp(-np.minimum(_DECAY * (width * length) ** 2, 60))


@kernel(fastmath=REORDER)
def _predict(
    uvw: np.ndarray, band: np.ndarray, seen: np.ndarray, direction: np.ndarray, spectra: np.ndarray, vis: np.ndarray
) -> None:
    east, north, up = direction[0], direction[1], direction[2]
    for sample in range(len(uvw)):
        if seen[sample] > NEGLIGIBLE:
            u, v, w, flux = uvw[sample, 0], uvw[sample, 1], uvw[sample, 2], spectra[band[sample]]
            real = imag = np.float32(0)
            for k in range(len(east)):
                cosine, sine = phasor(u * east[k] + v * north[k] + w * up[k])
                real, imag = real + flux[k] * cosine, imag + flux[k] * sine
            vis[sample] = seen[sample] * complex(real, imag)


@kernel(fastmath=REORDER)
def _project(
    uvw: np.ndarray,
    band: np.ndarray,
    seen: np.ndarray,
    direction: np.ndarray,
    spectra: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
) -> None:
    east, north, last = direction[0], direction[1], len(sums) - 1
    real, imag = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32)
    for sample in range(len(uvw)):
        if seen[sample] > NEGLIGIBLE:
            u, v, share, flux = uvw[sample, 0], uvw[sample, 1], seen[sample], spectra[band[sample]]
            for k in range(len(east)):
                cosine, sine = phasor(u * east[k] + v * north[k])
                real[k], imag[k] = flux[k] * cosine, flux[k] * sine
            stop = starts[sample + 1]
            for entry in range(starts[sample], stop + 1):
                value, column = (entries[entry], columns[entry]) if entry < stop else (values[sample], last)
                a, b, row = share * value.real, share * value.imag, np.uint64(column)
                for k in range(len(east)):
                    sums[row, k] += a * real[k] + b * imag[k]
