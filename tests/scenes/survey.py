"""Observations drawn from a seed: one of nine arrays, a real image as the sky, any brightness and any weather."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits
from scipy import ndimage

from tests.scenes import arrays
from tests.scenes.arrays import Schedule
from tests.scenes.blemishes import Blemishes
from tests.scenes.catalogue import BAND6
from tests.scenes.observation import Observation
from tests.scenes.sky import ARCSECOND, LIGHT, Picture
from tests.scenes.troubles import drift, weather


def _band(low, high, windows, channels=1):
    return np.linspace(low, high, windows * channels).reshape(windows, channels)


# The layout and what else makes the array; the declination, the schedule and the windows; the beams across a source.
SETUPS = {
    "ALMA, long": (("alma_c8-6.enu.txt", slice(38)), -30, (10, 8, 6.0, 300), BAND6, (12, 50)),
    "VLA B, C band": (("vlab.itrf.txt", "EVLA", 25.0), 35, (10, 8, 20.0, 1500), _band(4.25e9, 7.75e9, 8), (20, 50)),
    "WSRT": (("wsrt.itrf.txt", "WSRT", 25.0, "XY"), 60, (24, 10, 60.0, 1200), _band(1.32e9, 1.46e9, 1, 8), (12, 40)),
    "MeerKAT": (
        ("meerkat.itrf.txt", "MeerKAT", 13.5, "XY", slice(0, 64, 2)),
        *(-45, (8, 8, 32.0, 2000), _band(1.1e9, 1.5e9, 1, 8), (15, 50)),
    ),
    "SMA": (("sma_extended.itrf.txt", "SMA", 6.0), 25, (24, 12, 30.0, 800), BAND6, (6, 14)),
    "ALMA, compact": (("alma_c8-3.enu.txt", slice(38)), -40, (8, 8, 6.0, 300), BAND6, (8, 24)),
    "VLA C, X band": (("vlac.itrf.txt", "EVLA", 25.0), 20, (8, 10, 10.0, 500), _band(8.25e9, 11.75e9, 8), (15, 50)),
    "ATCA": (("atca_6a.itrf.txt", "ATCA", 22.0, "XY"), -55, (24, 16, 30.0, 1300), _band(4.6e9, 6.4e9, 1, 16), (6, 16)),
    "VLBA": (("vlba.itrf.txt", "VLBA", 25.0), 50, (14, 10, 30.0, 2200), _band(15.2e9, 15.4e9, 4), (8, 24)),
}


@dataclass(frozen=True)
class Drawn:
    """A written set, what it is, and its sky about a `reference` frequency."""

    path: object
    about: str
    picture: Picture
    reference: float


def draw(path, seed, data, *, calibrated=False, mixed=False):
    """Write an observation. `data` has the folders layouts and skies. `mixed` adds `Blemishes`."""
    rng, name = np.random.default_rng(seed), list(SETUPS)[seed % len(SETUPS)]
    (layout, *facts), declination, scans, windows, sizes = SETUPS[name]
    array = (arrays.alma if "enu" in layout else arrays.read)(data / "layouts" / layout, *facts)
    skies, when, reference = sorted((data / "skies").glob("*.fits")), Schedule(*scans), windows.mean()
    file, beams, sigmas = skies[seed % len(skies)], rng.uniform(*sizes), 10 ** rng.uniform(2.3, 4)
    degrees, scatter, millimetres = rng.uniform(15, 45), rng.uniform(0.02, 0.08), reference > 8e10

    first, second = np.triu_indices(len(array), 1)
    lengths = np.linalg.norm(array.positions[first] - array.positions[second], axis=1)
    beam = 0.53 * LIGHT / reference / np.sqrt(np.mean(lengths**2)) / ARCSECOND
    flux = np.rot90(fits.getdata(file).astype(float), rng.integers(4))
    flux, across = flux / flux.sum(), len(flux) / beams
    seen = 1.133 * across**2 * ndimage.gaussian_filter(flux, across / 2.355)
    faintness = np.log10(np.maximum(seen / seen.max(), 1e-2)) / 2
    picture = Picture(flux, 2.2 - 0.6 * faintness if millimetres else 0.7 * faintness - 0.4, beam / across)

    gains = weather(
        rng, array, when, reference, degrees, scatter, outer=4 * lengths.max(), wind=8 if millimetres else 3
    )
    if name == "VLBA":
        size, phase = (drift(rng, when.seconds, len(array), memory) for memory in (9000, 900))
        gains = lambda _: ((1 + 1.5 * scatter * size) * np.exp(3j * phase))[..., None]  # noqa: E731
    scene = Observation(array, declination, when, windows, [picture], seen.max() / sigmas, gains, beam=True)
    blemishes = Blemishes(seed, mixed)
    scene = blemishes.of_the_instrument(blemishes.of_the_sky(scene, seen.max(), beam))
    blemishes.of_the_file((replace(scene, gains=None, faults=()) if calibrated else scene).write(path, rng), scene)
    about = "; ".join([f"{name}, {file.stem}, {beams:.0f} beams, {sigmas:.0f} sigma", *blemishes.drawn])
    return Drawn(path, about, scene.sky[0], reference)
