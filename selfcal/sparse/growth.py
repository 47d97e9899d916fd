"""Growing a sky of Gaussians: add those that the residuals ask for, and drop those that nothing needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from selfcal.sparse.joint import Fit, Linear
from selfcal.sparse.sky import FWHM, Gaussians

WORTH = 12.0
"""A component has six parameters, so by Akaike's criterion it must lower the chi-square by twice that."""
NARROWEST = 0.12
"""The first of the widths, doubling, at which components are sought. The fit then frees them."""
SEARCH_PIXELS = 128
"""On each side of the centre. Wider components have wider pixels, so they are sought further out."""
FIRST_SIGMA = 30.0
"""A new component starts no brighter than this many times the noise, as the others have yet to make room for it."""
PEAKS = 12
"""Of each width, to be weighed against what the sky and the gains can already do."""
MOST_COMPONENTS = 100
"""The time of a step grows as the square of this. Sources on ten stations need 5 to 30."""


def candidates(fit: Fit, reach: float) -> Gaussians:
    """Find the peaks of the residual image at each of a ladder of scales."""
    sky, data = fit.sky.gaussians, fit.data
    pull = fit.robust_weight / fit.variance * (data.vis - fit.product * fit.model) * fit.product.conj()
    centre = sky.centroid
    found: list[Gaussians] = []
    for width in NARROWEST * 2.0 ** np.arange(np.log2(max(reach / 3 / NARROWEST, 2))):
        taper = np.exp(-2 * (np.pi * width * data.length) ** 2)
        if (seen := (taper > 0.03) & (~fit.outer | (taper < 0.9))).sum() < 3 and found:
            break
        pixel = max(width, 0.25)
        half = min(int((reach if FWHM * width > sky.extent / 2 else min(reach, sky.extent)) / pixel), SEARCH_PIXELS)
        axis = pixel * np.arange(-half, half + 1)
        east, north = (_phasors(np.outer(data.uv[seen, k], centre[k] + axis)) for k in (0, 1))
        image = ((east * (pull * taper)[seen, None].astype(np.complex64)).T @ north).real
        peaks = np.argwhere((image == ndimage.maximum_filter(image, 3)) & (image > 0))
        place = centre + axis[peaks]
        norm = fit.robust_weight / fit.variance @ np.abs(fit.product * taper) ** 2
        score = 2 * image[tuple(peaks.T)] ** 2 / norm - remoteness(sky, place, width)
        best = np.argsort(-score)[:PEAKS]
        found.append(Gaussians.round(1.0, place[best, 0], place[best, 1], width))
    return sum(found[1:], found[0])


def remoteness(sky: Gaussians, place: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    """Give the chi-square that chance gains among all the places as near to the emission as these."""
    apart = ((place[:, None] - sky.position) ** 2).sum(axis=2)
    return 3 * np.log1p((apart / (1 + 4 * np.maximum(sky.width, np.reshape(width, (-1, 1))) ** 2)).min(axis=1))


def grown(fit: Fit, linear: Linear, reach: float, most: int) -> Fit:
    """Add up to `most` components by forward selection."""
    sky, new = fit.sky.gaussians, candidates(fit, reach)
    normal, slope = linear.candidate_normal_equations(
        new.terms(fit.data.uv), (sky + new.shifted(np.zeros(2), 1e-30)).compact[len(sky) :]
    )
    price, chosen, flux = WORTH + remoteness(sky, new.position, new.width), [], []
    least = 1e-6 * np.abs(normal.diagonal()) + sky.flux.sum() ** -2
    for _ in range(min(most, MOST_COMPONENTS - len(sky))):
        power = np.maximum(normal.diagonal(), 0) + least
        gain = np.maximum(slope, 0) ** 2 / power - price
        if gain[best := int(gain.argmax())] <= 0:
            break
        chosen.append(best)
        flux.append(slope[best] / power[best])
        share = normal[best] / power[best]
        slope, normal, price[best] = slope - share * slope[best], normal - np.outer(share, normal[best]), np.inf
    if not chosen:
        return fit
    new = new[np.array(chosen)]
    power = fit.robust_weight / fit.variance @ np.abs(fit.product[:, None] * new.terms(fit.data.uv)) ** 2
    first = np.minimum(np.array(flux) / 2, FIRST_SIGMA / np.sqrt(power))
    east, north = new.position.T
    return replace(fit, sky=sky + Gaussians.round(first, east, north, new.width))


def pruned(fit: Fit, linear: Linear) -> Fit:
    """Drop the components whose flux the others could take over at little cost."""
    sky = fit.sky.gaussians
    covariance = np.linalg.inv(linear.normal[: len(sky), : len(sky)] + 1e-3 * np.eye(len(sky)))
    share, kept = np.ones(len(sky)), np.ones(len(sky), bool)
    while kept.sum() > 1:
        loss = np.where(kept, np.maximum(share, 0) ** 2 / np.maximum(covariance.diagonal(), 1e-300), np.inf)
        if loss[worst := int(loss.argmin())] > WORTH / 2:
            break
        lean = covariance[worst] / covariance[worst, worst]
        share, covariance, kept[worst] = (
            share - lean * share[worst],
            covariance - np.outer(lean, covariance[worst]),
            False,
        )
    if kept.all():
        return fit
    table = sky.table.copy()
    table[:, 0] += np.log(np.maximum(share, 0.1))
    return replace(fit, sky=replace(sky, table=table[kept]))


def _phasors(turns: np.ndarray) -> np.ndarray:
    phase = (-2 * np.pi * turns).astype(np.float32)
    return np.cos(phase) + 1j * np.sin(phase)
