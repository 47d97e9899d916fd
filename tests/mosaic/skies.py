"""Small mosaics of 12 m dishes at 230 GHz, whose beams are 26 arcseconds wide and synthesised beams about 3."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from tests.scenes import arrays
from tests.scenes.arrays import Schedule
from tests.scenes.observation import Observation
from tests.scenes.sky import ARCSECOND
from tests.scenes.troubles import weather
from tests.sets import get

ROW = ((0, 0), (17, 3), (34, 6), (51, 9))


def observe(
    path, sky, pointings, *, rms=1e-5, degrees=0, visits=4, antennas=16, windows=((229e9, 231e9),), seed=1, **more
):
    rng, array = np.random.default_rng(seed), arrays.spiral(antennas, 50.0, 12.0)
    when = Schedule(visits * len(pointings), 2, 6.0, 3 if degrees else 600)
    gains = weather(rng, array, when, 230e9, degrees, 0, outer=1500, wind=0.5) if degrees else None
    observation = Observation(
        array, 30, when, np.array(windows), sky, rms, gains, pointings=pointings, beam=True, **more
    )
    return observation.write(path, rng)


def flux_at(image, data, source):
    """Fit the restoring beam to a FITS image at a source's place, which counts from the data's first field."""
    pixels, header = fits.getdata(image, header=True)
    ra, dec = get(data / "FIELD", "PHASE_DIR")[0, 0]
    place = np.degrees([ra + source.east * ARCSECOND / np.cos(dec), dec + source.north * ARCSECOND])
    x, y = WCS(header, fix=False).celestial.wcs_world2pix([place], 0)[0]
    rows, columns = np.indices(pixels.shape[2:])
    turned = (rows - y + 1j * (x - columns)) * np.exp(-1j * np.radians(header["BPA"])) * header["CDELT2"]
    beam = 16.0 ** -((turned.real / header["BMAJ"]) ** 2 + (turned.imag / header["BMIN"]) ** 2)
    near = beam > 0.3
    return pixels[0, 0][near] @ beam[near] / (beam[near] @ beam[near])
