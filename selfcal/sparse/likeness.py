"""Comparing skies whose positions and flux scales are arbitrary."""

from __future__ import annotations

import math

import numpy as np

from selfcal.sparse.sky import FWHM, Gaussians

RESOLUTION = 0.6 / FWHM
"""Images are compared with a beam of this standard deviation. It is a little finer than that of uniform weights."""


def best_shift(uv: np.ndarray, product: np.ndarray, reach: float) -> tuple[np.ndarray, float]:
    """Find the shift of a sky B that brings it onto A, from ``A conj(B)``, and give the sum of that product there."""
    axis = np.arange(-reach, reach + 0.1, 0.2)
    east, north = (np.exp(-2j * np.pi * np.outer(each, axis)) for each in uv.T)
    match = ((east * product[:, None]).T @ north).real
    scale = max(float(np.abs(product).sum()), 1e-300)

    def cost(shift: np.ndarray) -> tuple[float, np.ndarray]:
        turned = product * np.exp(-2j * np.pi * uv @ shift) / scale
        return -turned.real.sum(), -2 * np.pi * turned.imag @ uv

    from scipy.optimize import minimize

    found = minimize(cost, axis[list(np.unravel_index(match.argmax(), match.shape))], jac=True, tol=1e-9)
    return found.x, -float(found.fun) * scale


def picture(sky: Gaussians, centre: np.ndarray, half: float, size: int, blur: float) -> np.ndarray:
    """Sample a blurred sky on a square, [north, west], in flux per square fringe."""
    steps, image = np.linspace(-half, half, size), np.zeros((size, size))
    for flux, place, covariance in zip(
        sky.flux, sky.position - centre, sky.covariance + blur**2 * np.eye(2), strict=True
    ):
        east, north, inverse = -steps - place[0], steps[:, None] - place[1], np.linalg.inv(covariance)
        exponent = inverse[0, 0] * east**2 + 2 * inverse[0, 1] * east * north + inverse[1, 1] * north**2
        image += flux / (2 * np.pi * np.sqrt(np.linalg.det(covariance))) * np.exp(-exponent / 2)
    return image


def overlap(one: Gaussians, other: Gaussians) -> float:
    """Give the integral of the product of two skies, each seen with the beam."""
    covariance = one.covariance[:, None] + other.covariance + 2 * RESOLUTION**2 * np.eye(2)
    (east, north), a, b, c = (
        (one.position[:, None] - other.position).transpose(2, 0, 1),
        *(covariance[..., i, j] for i, j in ((0, 0), (0, 1), (1, 1))),
    )
    determinant = a * c - b**2
    exponent = (c * east**2 - 2 * b * east * north + a * north**2) / determinant
    return float(one.flux @ (np.exp(-exponent / 2) / (2 * np.pi * np.sqrt(determinant))) @ other.flux)


def aligned(sky: Gaussians, reference: Gaussians) -> tuple[Gaussians, float]:
    """Shift a sky onto another, and give the correlation of their images."""
    apart = reference.centroid - sky.centroid
    spread = max(
        np.sqrt(each.flux @ ((each.position - each.centroid) ** 2).sum(axis=1) / each.flux.sum())
        for each in (sky, reference)
    )
    reach = float(np.clip(2 * spread, 2, 12))
    steps = np.arange(-1.4, 1.4, 1 / (3 * reach))
    uv = np.stack(np.meshgrid(steps[steps >= 0], steps), axis=-1).reshape(-1, 2)
    taper = np.exp(-4 * (np.pi * RESOLUTION) ** 2 * (uv**2).sum(axis=1))
    uv, taper = uv[taper > 1e-2], taper[taper > 1e-2]
    sky = sky.shifted(apart)
    sky = sky.shifted(best_shift(uv, taper * reference.predict(uv) * sky.predict(uv).conj(), reach)[0])
    return sky, overlap(sky, reference) / math.sqrt(overlap(sky, sky) * overlap(reference, reference))


def brightest(sky: Gaussians) -> np.ndarray:
    """Give the place of the component that has the highest peak when seen with the beam."""
    return sky.position[np.argmax(sky.flux / np.sqrt(np.linalg.det(sky.covariance + RESOLUTION**2 * np.eye(2))))]
