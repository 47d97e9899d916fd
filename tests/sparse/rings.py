"""Measuring a ring in an image."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

MICROARCSECOND = np.radians(1e-6 / 3600)


@dataclass(frozen=True)
class Ring:
    """The diameter and its scatter round the ring in microarcseconds, and the brightest side in degrees east of north.

    `asymmetry` is the first angular moment of the brightness, `south_to_north` the ratio of the flux in the two
    halves, and `depression` the brightness at the centre over the mean on the ring: near 1 there is no ring.
    `share` is the part of the flux that lies within 12 microarcseconds of the mean radius, or inside it.
    """

    diameter: float
    scatter: float
    angle: float
    asymmetry: float
    south_to_north: float
    depression: float
    share: float


def measure_ring(pixels, pixel):
    """Follow the ridge of an image about the centre from which it looks the most circular."""
    angle = np.radians(np.arange(0, 360, 5))[:, None]
    radius = np.arange(5, 50, 0.25)
    step = MICROARCSECOND / pixel
    spline = ndimage.spline_filter(pixels.astype(float))

    def rays(y, x):
        where = [y + step * radius * np.cos(angle), x - step * radius * np.sin(angle)]
        return ndimage.map_coordinates(spline, where, prefilter=False)

    def roughness(centre):
        ridge = radius[rays(*centre).argmax(axis=1)]
        return np.sum(ridge == radius[0]), ridge.std() / ridge.mean()  # seen from a peak, every ray falls at once

    y, x = ndimage.center_of_mass(pixels)
    offsets = step * np.arange(-12, 13)
    centre = min(((y + dy, x + dx) for dy in offsets for dx in offsets), key=roughness)
    profile = rays(*centre)
    ridge, flux = radius[profile.argmax(axis=1)], profile @ radius
    moment = flux @ np.exp(1j * angle[:, 0]) / flux.sum()
    north = np.cos(angle[:, 0])
    return Ring(
        diameter=2 * ridge.mean(),
        scatter=2 * ridge.std(),
        angle=np.degrees(np.angle(moment)) % 360,
        asymmetry=abs(moment),
        south_to_north=flux[north < -1e-9].sum() / flux[north > 1e-9].sum(),
        depression=ndimage.map_coordinates(pixels, np.array(centre)[:, None])[0] / profile.max(axis=1).mean(),
        share=pixels[np.hypot(*(np.indices(pixels.shape).T - centre).T) < step * (ridge.mean() + 12)].sum()
        / pixels.sum(),
    )
