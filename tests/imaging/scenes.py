"""Small observations with known skies, and the Fourier sums that the fast code must equal."""

from dataclasses import dataclass

import numpy as np

import imaging

C = 299_792_458.0


def phases(uvw, frequency, east, north):
    up = np.sqrt(1 - east**2 - north**2) - 1
    return 2 * np.pi * np.outer(uvw @ np.array([east, north, up]), frequency / C)


def direct_predict(grid, model, uvw, frequency):
    half = grid.size // 2
    return sum(
        model[y, x] * np.exp(1j * phases(uvw, frequency, (half - x) * grid.pixel, (y - half) * grid.pixel))
        for y, x in zip(*np.nonzero(model), strict=True)
    )


def direct_image(grid, uvw, frequency, vis, weight):
    half, image = grid.size // 2, np.empty(grid.shape)
    for y, x in np.ndindex(grid.shape):
        phase = phases(uvw, frequency, (half - x) * grid.pixel, (y - half) * grid.pixel)
        image[y, x] = np.sum(weight * (vis * np.exp(-1j * phase)).real)
    return image


def tracks(antennas=14, times=30, seed=0, declination=0.8):
    """UVW of an array with a dense core, about 3 km across, over six hours."""
    rng = np.random.default_rng(seed)
    position = rng.normal(size=(antennas, 3)) * rng.uniform(60, 900, (antennas, 1))
    first, second = np.triu_indices(antennas, 1)
    x, y, z = (position[first] - position[second]).T
    hour = np.linspace(-0.8, 0.8, times)[:, None]
    u, across = np.sin(hour) * x + np.cos(hour) * y, np.cos(hour) * x - np.sin(hour) * y
    v, w = (
        np.cos(declination) * z - np.sin(declination) * across,
        np.sin(declination) * z + np.cos(declination) * across,
    )
    return np.stack([u, v, w], axis=-1).reshape(-1, 3)


@dataclass
class Scene:
    grid: imaging.Grid
    uvw: np.ndarray
    frequency: np.ndarray
    vis: np.ndarray
    weight: np.ndarray
    noise: float
    terms: int = 1
    passes: int = 0

    @property
    def offset(self):
        return self.frequency / np.average(self.frequency, weights=self.weight.sum(axis=0)) - 1

    @property
    def psf(self):
        weights = [self.weight * self.offset**order for order in range(2 * self.terms - 1)]
        return np.squeeze([imaging.grid_psf(self.grid, self.uvw, self.frequency, each) for each in weights])

    def residual(self, model):
        self.passes += 1
        block, planes = (self.uvw, self.frequency), model.reshape(-1, *self.grid.shape)
        left = self.vis - sum(imaging.predict(self.grid, p, *block) * self.offset**t for t, p in enumerate(planes))
        images = [
            imaging.grid_visibilities(self.grid, *block, left, self.weight * self.offset**t) for t in range(self.terms)
        ]
        return np.squeeze(images) / self.weight.sum()

    def deconvolve(self, *, start=None, mask=None, **settings):
        return imaging.deconvolve(self.psf, self.residual, imaging.Deconvolution(**settings), start=start, mask=mask)


def observe(sources, *, noise=1e-3, size=128, frequency=(5e9, 5.1e9), index=0.0, terms=1, seed=0, **array):
    """Sources are (flux, pixels east, pixels north[, FWHM in pixels]); `noise` is that of the image."""
    uvw, frequency = tracks(seed=seed, **array), np.array(frequency)
    grid = imaging.choose_grid(np.hypot(uvw[:, 0], uvw[:, 1]).max() * frequency.max() / C, size=size)
    weight = imaging.Weighting(robust=0).apply(grid, uvw, frequency, np.ones((len(uvw), len(frequency))))
    sigma = noise * weight.sum() / np.sqrt((weight**2).sum())
    vis = np.random.default_rng(seed).normal(0, sigma, (*weight.shape, 2)) @ [1, 1j]
    radius = np.outer(np.hypot(uvw[:, 0], uvw[:, 1]), frequency / C)
    for flux, east, north, *fwhm in sources:
        envelope = np.exp(-((np.pi * sum(fwhm) * grid.pixel * radius) ** 2) / (4 * np.log(2)))
        spectrum = flux * (frequency / frequency.mean()) ** index
        vis += spectrum * envelope * np.exp(1j * phases(uvw, frequency, east * grid.pixel, north * grid.pixel))
    return Scene(grid, uvw, frequency, vis, weight, noise, terms)


def flux_near(scene, model, east, north, radius=6):
    pixel = scene.grid.pixel
    return model[scene.grid.disc(radius * pixel, east=east * pixel, north=north * pixel)].sum()
