"""Fourier synthesis for radio interferometers: arrays in, arrays out.

Everything that touches visibilities works on one block of them and returns a sum, so data of any size can be imaged
block by block, anywhere. Deconvolution sees only a PSF and a function that returns the residual image of a model::

    grid = imaging.Grid(512, pixel)
    weight = imaging.Weighting(scheme="uniform").apply(grid, uvw, frequency, weight)
    psf = imaging.grid_psf(grid, uvw, frequency, weight)

    def residual(model):
        difference = vis - imaging.predict(grid, model, uvw, frequency)
        return imaging.grid_visibilities(grid, uvw, frequency, difference, weight) / weight.sum()

    result = imaging.deconvolve(psf, residual)
    image = imaging.restore(grid, result.model, imaging.fit_beam(psf, grid.pixel), result.residual)

Names load on first use, so that `imaging.jit` can be imported without the gridder.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
