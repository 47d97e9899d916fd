"""Arrays, and when they observe. Nothing in this folder uses selfcal, so it can judge it."""

from dataclasses import dataclass

import numpy as np

CHAJNANTOR = (-67.7538, -23.0234)


@dataclass(frozen=True)
class Array:
    """Positions are ITRF metres."""

    telescope: str
    positions: np.ndarray
    dish: float
    feeds: str = "RL"

    def __len__(self):
        return len(self.positions)

    @property
    def longitude(self):
        return round(float(np.arctan2(*self.positions.mean(axis=0)[1::-1])), 2)

    def uvw(self, seconds, declination):
        """Give (time, antenna, 3) metres at some seconds from transit."""
        angle = seconds * 2 * np.pi / 86164 - self.longitude
        sin, cos, high, low = np.sin(angle), np.cos(angle), np.sin(declination), np.cos(declination)
        one = np.ones_like(angle)
        axes = [[sin, cos, 0 * one], [-high * cos, high * sin, low * one], [low * cos, -low * sin, high * one]]
        return np.einsum("ijt,aj->tai", axes, self.positions)


def read(path, telescope, dish, feeds="RL", antennas=slice(None)):
    """Read ITRF positions from the first three columns of a file."""
    return Array(telescope, np.loadtxt(path, usecols=(0, 1, 2))[antennas], dish, feeds)


def on_a_plain(east, north, telescope, dish, feeds="XY", site=CHAJNANTOR):
    longitude, latitude = np.radians(site)
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    eastwards = np.array([-np.sin(longitude), np.cos(longitude), 0])
    positions = 6380e3 * up + np.outer(east, eastwards) + np.outer(north, np.cross(up, eastwards))
    return Array(telescope, positions, dish, feeds)


def alma(path, antennas=slice(None)):
    """Read metres east and north."""
    return on_a_plain(*np.loadtxt(path)[antennas].T, "ALMA", 12.0)


def spiral(count, radius, dish=25.0, feeds="RL"):
    """An array of no real telescope, denser towards its middle."""
    place = radius * (np.arange(1, count + 1) / count) ** 1.2 * np.exp(2.399j * np.arange(count))
    return on_a_plain(place.real, place.imag, "SPIRAL", dish, feeds, site=(-107.6, 34.1))


@dataclass(frozen=True)
class Schedule:
    """Equal scans about transit. `integration` and `gap` are in seconds."""

    scans: int
    length: int
    integration: float
    gap: float

    @property
    def scan(self):
        return np.repeat(np.arange(self.scans), self.length)

    @property
    def seconds(self):
        time = np.arange(self.scans * self.length) * self.integration + self.scan * self.gap
        return time - time.mean()
