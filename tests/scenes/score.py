"""How well a column is calibrated, whatever the imager: the noise of its image once the true sky is taken out."""

from typing import NamedTuple

import numpy as np
from casacore import tables
from ducc0.wgridder import ms2dirty

from tests.scenes.sky import LIGHT

_PIXELS = 256


class Score(NamedTuple):
    """`thermal` is the naturally weighted rms over the noise of all the data, flagged or not: 1 is perfect."""

    thermal: float
    flux: float
    kept: float


def score(paths, column="CORRECTED_DATA"):
    """Score some sets together. One shift and one flux scale are fitted first: self-calibration cannot know them."""
    data, sky, uv, weight, whole, field = (
        np.concatenate(each) for each in zip(*(_read(path, column) for path in paths), strict=True)
    )
    match, pixel = _dirty(uv, data * sky.conj(), weight)
    shift = (_PIXELS // 2 - np.array(np.unravel_index(match.argmax(), match.shape))) * pixel
    power, slope = weight * np.abs(sky) ** 2, 2 * np.pi * uv
    for _ in range(12):
        product = weight * data * sky.conj() * np.exp(-1j * slope @ shift)
        flux = product.real.sum() / power.sum()
        shift += np.linalg.solve(slope.T @ (slope * power[:, None]), slope.T @ product.imag) / flux
    error = data * np.exp(-1j * slope @ shift) / flux - sky
    pointings = [own for own in (field == each for each in np.unique(field)) if weight[own].any()]
    squares = [np.mean(_dirty(uv[own], error[own], weight[own])[0] ** 2) * whole[own].sum() for own in pointings]
    return Score(float(np.sqrt(np.mean(squares))), float(flux), float(weight.sum() / whole.sum()))


def _read(path, column):
    truth = np.load(f"{path}.truth.npz")
    with tables.table(f"{path}/SPECTRAL_WINDOW", ack=False) as table:
        frequency = table.getcol("CHAN_FREQ")
    with tables.table(str(path), ack=False) as table:
        good = ~table.getcol("FLAG") & ~table.getcol("FLAG_ROW")[:, None, None]
        stokes = np.where(good, table.getcol(column), 0).sum(axis=2) / np.maximum(good.sum(axis=2), 1)
        uv = table.getcol("UVW")[:, None, :2] * frequency[table.getcol("DATA_DESC_ID"), :, None] / LIGHT
        field = np.repeat(table.getcol("FIELD_ID"), stokes.shape[1])
    unit = truth["sigma"] ** -2.0
    weights = unit * good.sum(axis=2).ravel(), np.full(stokes.size, 2 * unit)
    return stokes.ravel(), truth["sky"].ravel(), uv.reshape(-1, 2), *weights, field


def _dirty(uv, values, weight):
    pixel = 0.3 / np.hypot(*uv.T).max()
    grid = {"npix_x": _PIXELS, "npix_y": _PIXELS, "pixsize_x": pixel, "pixsize_y": pixel, "epsilon": 1e-7}
    weighted = (values * weight).astype(complex)[:, None]
    return ms2dirty(uvw=np.pad(uv, ((0, 0), (0, 1))), freq=np.array([LIGHT]), ms=weighted, **grid) / weight.sum(), pixel
