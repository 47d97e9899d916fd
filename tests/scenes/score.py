"""How well a column is calibrated, whatever the imager: the noise of its image once the true sky is taken out."""

from typing import NamedTuple

import numpy as np
from astropy.io import fits
from casacore import tables
from ducc0.wgridder import ms2dirty
from scipy import fft, optimize

from tests.scenes.sky import LIGHT

_PIXELS = 256


class Score(NamedTuple):
    """`thermal` is the naturally weighted rms over the noise of all the data, flagged or not: 1 is perfect."""

    thermal: float
    flux: float
    kept: float


def score(paths, column="CORRECTED_DATA", *, weighted=False):
    """Score some sets together. One shift and one flux scale are fitted first: self-calibration cannot know them.

    The weights are those of the thermal noise, or if `weighted` those in the sets, as an imager would take them.
    """
    data, sky, uv, weight, whole, field = (
        np.concatenate(each) for each in zip(*(_read(path, column, weighted) for path in paths), strict=True)
    )
    match, pixel = dirty(uv, data * sky.conj(), weight)
    shift = (_PIXELS // 2 - np.array(np.unravel_index(match.argmax(), match.shape))) * pixel
    power, slope = weight * np.abs(sky) ** 2, 2 * np.pi * uv
    for _ in range(12):
        product = weight * data * sky.conj() * np.exp(-1j * slope @ shift)
        flux = product.real.sum() / power.sum()
        shift += np.linalg.solve(slope.T @ (slope * power[:, None]), slope.T @ product.imag) / flux
    error = data * np.exp(-1j * slope @ shift) / flux - sky
    pointings = [own for own in (field == each for each in np.unique(field)) if weight[own].any()]
    squares = [np.mean(dirty(uv[own], error[own], weight[own])[0] ** 2) * whole[own].sum() for own in pointings]
    return Score(float(np.sqrt(np.mean(squares))), float(flux), float(weight.sum() / whole.sum()))


def image_error(path, picture, reference):
    """Give the rms of a restored image less a picture in its beam, over the rms of that, in the picture's own square.

    One shift and one scale are fitted. The noise counts, and so does flux that no baseline sees.
    """
    difference, sky, _ = _difference(path, picture, reference)
    return np.linalg.norm(difference) / np.linalg.norm(sky)


def pull(path, picture, reference):
    """Give the rms of the same difference in units of the error.fits beside the image: 1 is an honest error map."""
    difference, _, cut = _difference(path, picture, reference)
    error = cut(fits.getdata(path.with_name("error.fits")))
    return np.sqrt(np.mean((difference[error > 0] / error[error > 0]) ** 2))


def _difference(path, picture, reference):
    """Give the image less the picture, the picture, and what cuts their square from any plane of that image."""
    image, header = fits.getdata(path, header=True)
    step, angle = 3600 * abs(header["CDELT2"]), np.radians(header["BPA"])
    size = 2 * int(1.5 * picture.width / step)
    start = size // 2 + image.shape[-1] // 2

    def middle(plane):
        return np.pad(np.nan_to_num(plane.squeeze().astype(float)), size)[start : start + size, start : start + size].T

    image = middle(image)
    k, count = fft.fftfreq(size, step), len(picture.flux)
    waves = np.exp(-2j * np.pi * np.outer(k, (np.arange(count) - count // 2) * picture.pixel))
    turned = (k[None] - 1j * k[:, None]) * np.exp(-1j * angle)  # east is towards the first column
    beam = np.exp(-3.5597 * 3600**2 * ((header["BMAJ"] * turned.real) ** 2 + (header["BMIN"] * turned.imag) ** 2))
    wanted = waves.conj() @ (picture.flux * (header["CRVAL3"] / reference) ** picture.index) @ waves.T * beam
    match = fft.ifft2(fft.fft2(image) * wanted.conj()).real
    best = np.array(np.unravel_index(match.argmax(), match.shape), float)
    square = np.ix_(*(np.abs(np.arange(size) - centre) * step <= picture.width / 2 for centre in best))

    def shifted(shift):
        sky = fft.ifft2(wanted * np.exp(-2j * np.pi * step * (k[:, None] * shift[0] + k * shift[1]))).real[square]
        return sky * np.sum(sky * image[square]) / np.sum(sky**2)

    def error(shift):
        return np.linalg.norm(image[square] - (sky := shifted(shift))) / np.linalg.norm(sky)

    simplex = {"initial_simplex": best + np.eye(3, 2) / 2}
    sky = shifted(optimize.minimize(error, best, method="Nelder-Mead", options=simplex).x)
    return image[square] - sky, sky, lambda plane: middle(plane)[square]


def _read(path, column, weighted):
    truth = np.load(f"{path}.truth.npz")
    with tables.table(f"{path}/SPECTRAL_WINDOW", ack=False) as table:
        frequency = table.getcol("CHAN_FREQ")
    with tables.table(str(path), ack=False) as table:
        good = ~table.getcol("FLAG") & ~table.getcol("FLAG_ROW")[:, None, None]
        stokes = np.where(good, table.getcol(column), 0).sum(axis=2) / np.maximum(good.sum(axis=2), 1)
        uv = table.getcol("UVW")[:, None, :2] * frequency[table.getcol("DATA_DESC_ID"), :, None] / LIGHT
        field = np.repeat(table.getcol("FIELD_ID"), stokes.shape[1])
        spectral = "WEIGHT_SPECTRUM" in table.colnames()
        stated = table.getcol("WEIGHT_SPECTRUM") if spectral else table.getcol("WEIGHT")[:, None]
    unit = np.broadcast_to(truth["sigma"] ** -2.0, stokes.shape).ravel()
    weight = (stated * good).sum(axis=2, dtype=float).ravel() if weighted else unit * good.sum(axis=2).ravel()
    weights = weight, 2 * unit
    return stokes.ravel(), truth["sky"].ravel(), uv.reshape(-1, 2), *weights, field


def dirty(uv, values, weight):
    pixel = 0.3 / np.hypot(*uv.T).max()
    grid = {"npix_x": _PIXELS, "npix_y": _PIXELS, "pixsize_x": pixel, "pixsize_y": pixel, "epsilon": 1e-7}
    weighted = (values * weight).astype(complex)[:, None]
    return ms2dirty(uvw=np.pad(uv, ((0, 0), (0, 1))), freq=np.array([LIGHT]), ms=weighted, **grid) / weight.sum(), pixel
