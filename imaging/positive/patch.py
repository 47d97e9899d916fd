"""Fitting a patch of sky with positive Gaussians: each step admits new ones, and solves for all their fluxes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from imaging.jit.threads import in_order
from imaging.positive.active_set import descend
from imaging.positive.normal import ORDERS, NormalMatrix
from imaging.positive.search import Search
from imaging.positive.transform import Gaussians, Transform
from imaging.spectra import SpectralBasis, with_terms

NARROWEST = 0.8  # FWHM of the first width after the point, in fringes of the longest baseline
WIDEST = 0.8  # in fringes of the shortest, which then sees a tenth of the flux
INDEX_RANGE = 2.0  # a component's spectral index is within this of the mean, and its curvature likewise
TERM_SIGMA = 10.0  # a spectral term is fitted if it could then show at this significance in all the data
SHORTEST = 0.02  # of the samples: their amplitude stands for the whole flux
CHANCE_SIGMA = 5.0  # the noise is taken to be so high that no peak of the residual exceeds this
FEWEST_NEW, GROWTH = 100, 0.5  # components that a step admits: a number, and a share of those in the model

# The prior is a charge on each component's flux, in units of its noise: see `Patch._charge`.
CHARGE = 0.1  # for a point. Positivity does the work, so this is low
KNEE = 3.0  # it fades for components that are surer than this, so that it biases no real one
FLUX_CHARGE = 40.0  # for as much flux as the shortest baselines see. Flux that no baseline sees would be a pedestal
EMPTY_CHARGE, EMPTY_SIGMA = 1.5, 10.0  # where the surroundings are fainter than this. It takes the place of a mask


class Nuisance(Protocol):
    """Further unknowns that the data depend on, to be eliminated from the components' normal equations."""

    @property
    def columns(self) -> sparse.csr_array:
        """The weighted derivatives of the visibilities by those unknowns, (sample, column) complex64."""

    def whitened(self, sums: np.ndarray) -> np.ndarray:
        """From the sums of `columns` with some components, give the rows that `eliminate` needs."""

    def eliminate(self, rows: np.ndarray, matrix: np.ndarray, gradient: np.ndarray) -> None:
        """Change the upper triangle of the components' matrix, and their gradient, in place."""


@dataclass(frozen=True, eq=False)
class Peaks:
    """What a residual asks for.

    Attributes
    ----------
    candidates : Gaussians
        The best first, with no flux.
    noise : float
        The rms of a real component of the residual, at unit weight.
    excess : float
        The factor, at least 1, by which the highest peak exceeds what noise could give. Errors of the model are
        correlated, so they count as noise of this many times `noise`.
    """

    candidates: Gaussians
    noise: float
    excess: float


class Patch:
    """The samples that see a box of sky about their phase centre.

    Parameters
    ----------
    uvw, band, weight : (sample, ...)
        In wavelengths; indices into `frequency`; and on any scale.
    half : (2,) float
        The box reaches so many radians east and north, and as far the other way.
    vis : (sample,) complex
        The data, which tell how bright the sky is.
    noise : float
        Their rms in a real component at unit weight, roughly.
    room : callable, optional
        For a mask: gives the radians from some positions, (..., 2), to its edge, and 0 outside it.

    Attributes
    ----------
    coordinate : (band,) float
        The logarithm of the frequency about its mean. Spectra are polynomials of it.
    resolution : float
        The FWHM of the naturally weighted beam, in radians.
    """

    def __init__(
        self,
        uvw: np.ndarray,
        band: np.ndarray,
        frequency: np.ndarray,
        weight: np.ndarray,
        half: np.ndarray,
        vis: np.ndarray,
        noise: float,
        *,
        room: Callable[[np.ndarray], np.ndarray] | None = None,
        threads: int = 1,
    ) -> None:
        self.room = room or (lambda position: np.full(position.shape[:-1], np.inf))
        self.weight, self.half, of_bands = weight, half, np.bincount(band, weight, len(frequency))
        self.coordinate = np.log(frequency) - np.average(np.log(frequency), weights=of_bands)
        signal = np.sqrt(max(weight @ np.abs(vis) ** 2 / noise**2 - 2 * len(vis), 0))
        basis = SpectralBasis(self.coordinate, of_bands, ORDERS // 2)
        leeway = basis.reach * np.cumprod(np.append(1, INDEX_RANGE / np.arange(1, len(basis))))
        terms = max(1, int(np.cumprod(signal * leeway > TERM_SIGMA).sum()))
        polynomials = basis.polynomials[:terms, :terms] @ self.coordinate ** np.arange(terms)[:, None]

        length = np.hypot(uvw[:, 0], uvw[:, 1])
        self.longest = float(length.max())
        short = length <= np.quantile(length, SHORTEST)
        self._largest = float(np.sqrt(np.average(np.abs(vis[short]) ** 2, weights=weight[short])))
        self._largest = max(self._largest, float(np.sqrt(np.average(np.abs(vis) ** 2, weights=weight))), 1e-30)
        self.resolution = 0.53 / float(np.sqrt(np.average(length**2, weights=weight)))
        widths = np.append(0, NARROWEST / self.longest * 2.0 ** np.arange(12))
        widths = widths[(widths < half.max()) & (widths * length.min() < WIDEST)]
        self.transform = Transform(uvw, band, polynomials, widths, threads)
        self._normal = NormalMatrix(self.transform, weight, self.coordinate, 2 * half)
        self.search = Search(self.transform, weight, half, self.resolution, np.append(0, leeway[1:terms]))

    @property
    def terms(self) -> int:
        return len(self.transform.polynomials)

    def adopted(self, sky: Gaussians) -> Gaussians:
        """Give the components of the same box under other weights, which may have had more widths or other terms."""
        sky = sky[sky.scale < len(self.transform.widths)]
        return replace(sky, spectrum=with_terms(sky.spectrum, self.terms)[:, : self.terms])

    def peaks(self, sky: Gaussians, residual: np.ndarray, noise: float, wanted: int = 700) -> Peaks:
        """Look for components that would pay their charge, under some `noise` at unit weight.

        Beyond the number `wanted` the sky grows slowly, since a step costs the square of its size.
        """
        found = self.search.maxima(sky, residual / noise)
        found = found[self.room(found.position) > self.transform.widths[found.scale]]
        excess, new = max(1.0, float(found.flux.max(initial=0)) / CHANCE_SIGMA), found.with_flux(0 * found.flux)
        merit = found.flux / excess / self._charge(sky, new, noise, excess)
        count = max(FEWEST_NEW, min(int(GROWTH * len(sky)), wanted - len(sky)))
        best = np.argsort(-merit, kind="stable")[: min(count, np.count_nonzero(merit > 1))]
        return Peaks(new[best], noise, excess)

    def step(
        self, sky: Gaussians, residual: np.ndarray, peaks: Peaks, nuisance: Nuisance | None = None
    ) -> tuple[Gaussians, float]:
        """Give the better sky, and about by how much it lowers the chi-square."""
        if not len(trial := sky + peaks.candidates):
            return sky, 0.0
        matrix, noise = self._normal(trial), peaks.noise * peaks.excess
        norm = np.sqrt(matrix.diagonal())
        gradient = self._gradient(trial, (self.weight * residual).astype(np.complex64), nuisance, matrix)
        matrix /= norm
        matrix /= norm[:, None]
        start = trial.flux * norm / noise
        gradient = gradient / (norm * noise) - self._charge(sky, trial.with_flux(start), peaks.noise, peaks.excess)
        end = descend(matrix, gradient, start)
        return trial.with_flux(end * noise / norm)[end > 0], float((end - start) @ gradient)

    def _charge(self, sky: Gaussians, priced: Gaussians, noise: float, excess: float) -> np.ndarray:
        """Give the cost of further flux in some components, whose `flux` is their significance so far.

        While the sky is poor, the charges that shape it are eased, or they would keep real emission out.
        """
        norm = self.search.norms[priced.scale]
        share, around = norm / self.search.norms[0], self.search.surroundings(sky, priced.position) / noise
        of_shape = FLUX_CHARGE * noise / (self._largest * norm) + EMPTY_CHARGE / (1 + (around / EMPTY_SIGMA) ** 2)
        return CHARGE * share / (1 + priced.flux / KNEE) + of_shape / np.sqrt(excess)

    def _gradient(
        self, sky: Gaussians, values: np.ndarray, nuisance: Nuisance | None, matrix: np.ndarray
    ) -> np.ndarray:
        """Give the gradient, with the nuisance eliminated from it and from `matrix`."""
        transform, gradient = self.transform, np.empty(len(sky))
        columns = nuisance.columns if nuisance else sparse.csr_array((len(values), 0), dtype=np.complex64)
        rows = np.empty((columns.shape[1], len(sky)), np.float32)

        def of_block(block: slice) -> None:
            sums, count = transform.project(sky[block], columns, values), block.stop - block.start
            gradient[block] = sums[-1, :count]
            if nuisance:
                rows[:, block] = nuisance.whitened(sums[:-1])[:, :count]

        list(in_order(of_block, transform.blocks(sky), transform.threads))
        if nuisance:
            nuisance.eliminate(rows, matrix, gradient)
        return gradient
