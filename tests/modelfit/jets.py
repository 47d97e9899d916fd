"""Jets of three components, simulated without selfcal, and how far a fit lies from them."""

import numpy as np

from tests.scenes import arrays
from tests.scenes.observation import Observation
from tests.scenes.sky import Source
from tests.scenes.troubles import drift

MAS = 1e-3
ARRAY, WHEN = arrays.spiral(10, 4.5e6), arrays.Schedule(8, 4, 30.0, 3000)


def observe(path, sky, rng, *, calibrated, rms=3e-4, array=ARRAY, when=WHEN):
    seconds, count = when.seconds, len(array)
    gains = np.exp(0.1 * drift(rng, seconds, count, 9000) + 3j * drift(rng, seconds, count, 900))
    windows = 15.2e9 + 64e6 * np.arange(2)[:, None]
    spoil = None if calibrated else lambda _: gains[..., None]
    return Observation(array, 50, when, windows, sky, rms, spoil).write(path, rng)


def jet(rng):
    angle, sky = rng.uniform(0, 2 * np.pi), [Source(rng.uniform(0.8, 1.5), fwhm=rng.uniform(0.1, 0.25) * MAS)]
    for flux, distance, width in ((0.35, rng.uniform(0.8, 2), 0.4), (0.12, rng.uniform(3, 6), 0.9)):
        place = distance * MAS * np.exp(1j * (angle + rng.normal(0, 0.15)))
        sky.append(Source(flux * rng.uniform(0.6, 1.4), place.real, place.imag, width * rng.uniform(0.6, 1.4) * MAS))
    return sky


def pulls(table, sky):
    """Give the misses over the stated errors, by name. With free gains, positions count from the reference."""
    reference = table.meta.get("reference_component")
    origin = table[reference - 1] if reference else {"east": 0, "north": 0}
    found = {"flux": [], "position": [], "major": []}
    for source in sky:
        east, north = table["east"] - origin["east"] - source.east, table["north"] - origin["north"] - source.north
        row = table[index := int(np.hypot(east, north).argmin())]
        found["flux"].append((row["flux"] - source.flux) / row["flux_error"])
        found["major"].append((row["major"] - source.fwhm) / row["major_error"])
        if index + 1 != reference:
            found["position"] += [east[index] / row["east_error"], north[index] / row["north_error"]]
    return found
