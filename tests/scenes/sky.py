"""Sources with visibilities in closed form."""

from dataclasses import dataclass

import numpy as np
from ducc0.wgridder import dirty2ms
from scipy.special import j0, j1

LIGHT, ARCSECOND = 299_792_458.0, np.pi / 648_000
_FOUR_LN2 = 4 * np.log(2)


@dataclass(frozen=True, eq=False)
class Source:
    """A point, a Gaussian or a Gaussian ring, in Jy and arcseconds.

    `line` is the centre and the width of its spectrum in Hz. `wobble` is the rms of gains that it alone has.
    """

    flux: float
    east: float = 0.0
    north: float = 0.0
    fwhm: float = 0.0
    radius: float = 0.0
    axis_ratio: float = 1.0
    angle: float = 0.0
    index: float = 0.0
    line: tuple | None = None
    wobble: float = 0.0

    def visibilities(self, uvw, frequency, reference, pointing=(0, 0), dish=None):
        """Give (row, channel), through the Airy beam of a dish if there is one."""
        east, north = (self.east - pointing[0]) * ARCSECOND, (self.north - pointing[1]) * ARCSECOND
        spectrum = self.flux * (frequency / reference) ** self.index
        if self.line:
            spectrum = spectrum * np.exp(-_FOUR_LN2 * ((frequency - self.line[0]) / self.line[1]) ** 2)
        if dish:
            across = 0.9 * np.pi * dish * np.hypot(east, north) * frequency / LIGHT + 1e-9
            spectrum = spectrum * (2 * j1(across) / across) ** 2
        path = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
        values = spectrum * np.exp(2j * np.pi * np.outer(path, frequency / LIGHT))
        if self.fwhm or self.radius:
            turned = (uvw[:, 1] + 1j * uvw[:, 0]) * np.exp(-1j * np.radians(self.angle))
            fringes = np.outer(np.hypot(turned.real, self.axis_ratio * turned.imag), frequency / LIGHT * ARCSECOND)
            values *= np.exp(-((np.pi * self.fwhm * fringes) ** 2) / _FOUR_LN2) * j0(2 * np.pi * self.radius * fringes)
        return values


def ringed_disk(rng, flux, size=1.0):
    shape = {"axis_ratio": rng.uniform(0.5, 0.9), "angle": rng.uniform(0, 180), "index": 2.3}
    rings = (0.12, 0.12, 0), (0.28, 0.16, 0.3), (0.35, 0.25, 0.7), (0.25, 1.2, 0)
    return [Source(share * flux, fwhm=size * fwhm, radius=size * radius, **shape) for share, fwhm, radius in rings]


def radio_field(rng, brightest, reach, count=40):
    """Synchrotron sources with a steep count, a third of them resolved."""
    distance = reach * np.sqrt(rng.random(count))
    distance[0] = 0.45 * reach
    places = distance * np.exp(2j * np.pi * rng.random(count))
    sources = []
    for rank, place in enumerate(places, 1):
        fwhm, index = rng.choice([0, 0, 40.0]) * (rank > 1), rng.normal(-0.7, 0.2)
        sources.append(Source(brightest / rank**1.3, place.real, place.imag, fwhm, index=index))
    return sources


@dataclass(frozen=True, eq=False)
class Picture:
    """Any image as a source: Jy and a spectral index for each pixel, [east, north]. Angles are in arcseconds."""

    flux: np.ndarray
    index: np.ndarray
    pixel: float
    east: float = 0.0
    north: float = 0.0
    wobble = 0.0

    @property
    def width(self):
        return len(self.flux) * self.pixel

    def visibilities(self, uvw, frequency, reference, *_):
        """Give (row, channel). The picture is an apparent sky, which no beam dims."""
        side, place = self.pixel * ARCSECOND, np.array([self.east, self.north]) * ARCSECOND
        depth = np.sqrt(1 - place @ place)
        turns = np.outer(uvw @ [*place, depth - 1], frequency / LIGHT)
        about_it = (uvw - uvw[:, 2:] * [*place / depth, 0]) * [-1, -1, 1]
        curved = np.pi * np.abs(uvw[:, 2]).max() * frequency.max() / LIGHT * (self.width * ARCSECOND) ** 2 > 1e-5
        grid = {"pixsize_x": side, "pixsize_y": side, "epsilon": 1e-7, "do_wstacking": bool(curved)}
        planes = ((each, self.flux * (each / reference) ** self.index) for each in frequency)
        parts = [dirty2ms(uvw=about_it, freq=np.array([each]), dirty=plane, **grid) for each, plane in planes]
        return np.hstack(parts) * np.exp(2j * np.pi * turns)
