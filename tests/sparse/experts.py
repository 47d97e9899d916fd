"""Undoing a published calibration of a UVFITS file, and measuring how much of it is won back."""

import numpy as np
from astropy.io import fits

from selfcal.sparse.likeness import best_shift
from tests.scenes.troubles import drift

FILES = {
    "M87": "mojave.uvfits",
    **{f"3C111 {band}": f"vlbi/3C111_{band}_2014_05_08.uvf" for band in "CUQ"},
    "3C279": "3C279APR13.UVP",
    "3C273": "3C273DEC16.UVP",
    "3C84": "vlbi/3C84_2010-11-01.UVP",
}


def spoil(source, target, seed):
    """Give each station an arbitrary phase at each time, and an amplitude error of 10% that drifts over two hours."""
    rng = np.random.default_rng(seed)
    with fits.open(source) as file:
        groups = file[0].data
        days, moment = np.unique(groups.par("DATE"), return_inverse=True)
        seconds = 86_400 * (days - days[0])
        instant = np.cumsum(np.diff(seconds, prepend=0) >= 2)
        gain = (1 + 0.1 * drift(rng, seconds, 32, 7200)) * np.exp(2j * np.pi * rng.random((len(days), 32)))[instant]
        first, second = np.divmod(groups.par("BASELINE").astype(int), 256)
        real, imaginary, weight = groups.data.T
        product = gain[moment, first] * gain[moment, second].conj()
        spoilt = (real + 1j * imaginary) * product
        real[...], imaginary[...], weight[...] = spoilt.real, spoilt.imag, weight / np.abs(product) ** 2
        file.writeto(target, output_verify="ignore")
    return target


def compare(published, calibrated):
    """Give the rms difference over the rms of the published data, after a shift and a flux scale, and that scale."""
    (theirs, usable, uv), (ours, kept, _) = _read(published), _read(calibrated)
    assert (kept & usable).sum() > 0.98 * usable.sum()
    count = (kept & usable).sum(axis=1)
    theirs, ours = ((each * kept * usable).sum(axis=1) / np.maximum(count, 1) for each in (theirs, ours))
    uv /= np.hypot(*uv.T).max()
    shift, match = best_shift(uv, count * ours * theirs.conj(), 20)
    scale = match / (power := count @ np.abs(theirs) ** 2)
    return np.sqrt(count @ np.abs(ours * np.exp(-2j * np.pi * uv @ shift) / scale - theirs) ** 2 / power), scale


def _read(path):
    with fits.open(path) as file:
        groups = file[0].data
        cube = np.nan_to_num(groups.data[..., :2, :].astype(float)).reshape(len(groups), -1, 3)
        uv = [groups.par(next(name for name in groups.parnames if name.startswith(key))) for key in ("UU", "VV")]
        return cube[..., 0] + 1j * cube[..., 1], cube[..., 2] > 0, np.column_stack(uv).astype(float)
