"""Observations like those that users bring. Each takes a generator and the folder of array layouts."""

from dataclasses import replace

import numpy as np

from tests.scenes import arrays
from tests.scenes.arrays import Schedule
from tests.scenes.observation import Observation
from tests.scenes.sky import Source, radio_field, ringed_disk
from tests.scenes.troubles import bursts, dead, displacement, drift, noisier, times, weather

BAND6 = np.array([[224e9], [226e9], [240e9], [242e9]])
SCENES = {}


def make(name, folder, seed, layouts):
    """Write a scene's sets, and give their paths."""
    rng = np.random.default_rng(seed)
    return [each.write(folder / f"{name}{number}.ms", rng) for number, each in enumerate(SCENES[name](rng, layouts))]


def scene(function):
    SCENES[function.__name__] = function
    return function


@scene
def faint(rng, layouts):
    """ALMA: a compact source too faint for short intervals"""
    array, when = arrays.alma(layouts / "alma_c8-6.enu.txt"), Schedule(10, 8, 6.0, 150)
    gains = times(weather(rng, array, when, 233e9, 25, 0), np.exp(0.45j * drift(rng, when.seconds, len(array), 2500)))
    yield Observation(array, -30, when, BAND6, [Source(2.5e-3, 0.4, -0.2, fwhm=0.08)], 3e-5, gains)


@scene
def disk(rng, layouts):
    """ALMA: a ringed disk 20 beams across"""
    array, when = arrays.alma(layouts / "alma_c8-6.enu.txt"), Schedule(10, 8, 6.0, 150)
    yield Observation(
        array, -30, when, BAND6, ringed_disk(rng, 0.15), 1.5e-5, weather(rng, array, when, 233e9, 40, 0.04)
    )


@scene
def nights(rng, layouts):
    """ALMA: the disk in two arrays, 40 mas and 12% apart"""
    sky, when = ringed_disk(rng, 0.15), Schedule(6, 8, 6.0, 150)
    for day, layout, scale, east in (0, "alma_c8-3", 1.06, 0.04), (30, "alma_c8-6", 1.0, 0.0):
        array = arrays.alma(layouts / f"{layout}.enu.txt", slice(36))
        gains = times(
            times(weather(rng, array, when, 233e9, 30, 0.03), displacement(array, when, east)), np.array(scale)
        )
        yield Observation(array, -30, when, BAND6, sky, 4e-5, gains, day=day)


@scene
def line(rng, layouts):
    """ALMA: bright lines in a fifth of the channels"""
    array, when = arrays.alma(layouts / "alma_c8-6.enu.txt", slice(30)), Schedule(6, 8, 6.0, 200)
    sky = [Source(0.03, fwhm=0.15), Source(0.006, 0.9, 0.4)]
    sky += [Source(0.4, 0.7, -0.6, line=(218.4e9, 90e6)), Source(0.25, -0.8, 0.3, fwhm=0.3, line=(232.8e9, 180e6))]
    windows = np.array([[218e9], [232e9]]) + 60e6 * np.arange(24)
    yield Observation(array, -30, when, windows, sky, 3e-5, weather(rng, array, when, 225e9, 40, 0.03))


@scene
def mosaic(rng, layouts):
    """ALMA: seven pointings, one with a bright core"""
    array, when = arrays.alma(layouts / "alma_c8-3.enu.txt", slice(32)), Schedule(42, 2, 6.0, 3)
    pointings = ((0, 0), *((each.real, each.imag) for each in 13 * np.exp(1j * np.pi * np.arange(6) / 3)))
    sky = [Source(0.12, 9, 4, fwhm=0.6), *(Source(0.004, *rng.uniform(-20, 20, 2), fwhm=1.0) for _ in range(10))]
    gains = weather(rng, array, when, 233e9, 35, 0.03, outer=3000, wind=4)
    yield Observation(array, -30, when, BAND6, sky, 5e-5, gains, pointings=pointings, beam=True)


@scene
def wideband(rng, layouts):
    """VLA, 1 to 2 GHz: 40 sources through the beam"""
    array, when = arrays.read(layouts / "vlad.itrf.txt", "EVLA", 25.0), Schedule(8, 8, 30.0, 700)
    windows, sky = 1.016e9 + 32e6 * np.arange(32).reshape(8, 4), radio_field(rng, 0.6, 1300)
    yield Observation(
        array, 40, when, windows, sky, 5e-5, weather(rng, array, when, 1.5e9, 15, 0.03, wind=2), beam=True
    )


@scene
def interference(rng, layouts):
    """`wideband` with bursts and a dead antenna"""
    yield replace(*wideband(rng, layouts), faults=(bursts(rng), dead(rng, 5, range(16, 32), 0.3)))


@scene
def offaxis(rng, layouts):
    """`wideband` with 25 Jy in the sidelobes"""
    (plain,) = wideband(rng, layouts)
    yield replace(plain, sky=[*plain.sky, Source(25.0, 2500, -1700, index=-0.8, wobble=0.15)])


@scene
def delays(rng, layouts):
    """MeerKAT: drifting delays of 0.25 ns"""
    array = arrays.read(layouts / "meerkat.itrf.txt", "MeerKAT", 13.5, "XY", slice(0, 44, 2))
    sky = [Source(0.03, 60, -40), Source(0.012, -300, 220), Source(0.008, 410, 330, fwhm=30), Source(0.003, -90, -500)]
    when = Schedule(6, 8, 32.0, 900)
    gains = weather(rng, array, when, 1.28e9, 15, 0.02, wind=2, delay=0.25e-9)
    yield Observation(array, -45, when, [0.9e9 + 12e6 * np.arange(64)], sky, 2e-5, gains)


@scene
def ionosphere(rng, layouts):
    """150 MHz on 30 km: phases of many radians"""
    array, when = arrays.read(layouts / "vlaa.itrf.txt", "GMRT", 45.0, antennas=slice(27)), Schedule(4, 16, 16.0, 1500)
    sky = [Source(*each, index=-0.8) for each in ((1.0, 0, 0, 6), (0.6, 50, 35, 12), (0.03, -140, 90))]
    gains = weather(rng, array, when, 144e6, 500, 0.03, outer=3e5, wind=30, power=-1)
    yield Observation(array, 50, when, [120e6 + 1e6 * np.arange(48)], sky, 6e-4, gains)


@scene
def jet(rng, layouts):
    """VLBA: a bent jet, with 12% amplitude errors"""
    array, when, angle = (
        arrays.read(layouts / "vlba.itrf.txt", "VLBA", 25.0),
        Schedule(12, 10, 30.0, 1900),
        rng.uniform(0, 7),
    )
    knots = {k: 7e-4 * k * np.exp(1j * (angle + 0.07 * k)) for k in range(1, 8)}
    sky = [Source(1.0), *(Source(0.45 / k, place.real, place.imag, 2.5e-4 * k) for k, place in knots.items())]
    gains = (1 + 0.12 * drift(rng, when.seconds, 10, 9000)) * np.exp(3j * drift(rng, when.seconds, 10, 900))
    yield Observation(array, 50, when, 15.2e9 + 64e6 * np.arange(4)[:, None], sky, 1.5e-4, lambda _: gains[..., None])


@scene
def shell(rng, layouts):
    """VLBA: a clumpy shell with no dominant point, and 12% amplitude errors"""
    array, when = arrays.read(layouts / "vlba.itrf.txt", "VLBA", 25.0), Schedule(12, 10, 30.0, 1900)
    places = 1.5e-3 * np.exp(2j * np.pi * rng.random(5))
    sky = [Source(rng.uniform(0.1, 0.25), place.real, place.imag, rng.uniform(3e-4, 9e-4)) for place in places]
    sky.append(Source(0.8, fwhm=8e-4, radius=1.5e-3))
    gains = (1 + 0.12 * drift(rng, when.seconds, 10, 9000)) * np.exp(3j * drift(rng, when.seconds, 10, 900))
    yield Observation(array, 50, when, 15.2e9 + 64e6 * np.arange(4)[:, None], sky, 1.5e-4, lambda _: gains[..., None])


@scene
def cluster(rng, layouts):
    """MeerKAT core, UHF: a halo among 20 sources, with delays, a noisy band and a noisy antenna"""
    array = arrays.read(layouts / "meerkat.itrf.txt", "MeerKAT", 13.5, "XY", slice(0, 40, 2))
    when, windows = Schedule(8, 6, 32.0, 1200), 600e6 + 12e6 * np.arange(32).reshape(2, 16)
    sky = [*radio_field(rng, 0.25, 2500, 20), Source(0.08, -300, 200, fwhm=400, axis_ratio=0.6, index=-1.3)]
    gains = weather(rng, array, when, 790e6, 20, 0.04, wind=2, delay=0.3e-9)
    faults = noisier(rng, 0.3, band=(925e6, 945e6)), noisier(rng, 0.1, antenna=7)
    yield Observation(array, -35, when, windows, sky, 5e-5, gains, faults, beam=True)


@scene
def protostar(rng, layouts):
    """18 dishes at 3 mm, two nights 10% apart: a binary in an envelope, an outflow's line, a dead antenna"""
    angle, when = rng.uniform(0, 180), Schedule(10, 6, 30.0, 1500)
    sky = [Source(0.04, 0.5, -0.3, index=2.5), Source(0.015, -2.1, 1.4, fwhm=0.8, index=2.0)]
    sky += [Source(0.08, fwhm=6, axis_ratio=0.6, angle=angle, index=3), Source(0.3, 4, 3, fwhm=2, line=(98.3e9, 1.2e8))]
    windows = np.array([[86e9], [98e9]]) + 80e6 * np.arange(12)
    for day, radius, scale in (0, 300, 1.0), (12, 500, 0.95):
        array = arrays.spiral(18, radius, 15.0, "XY")
        gains = times(weather(rng, array, when, 92e9, 45, 0.05, outer=3000), np.array(scale))
        faults = (dead(rng, 3, range(24, 36), 0.03),) if day else ()
        yield Observation(array, 30, when, windows, sky, 4e-5, gains, faults, day=day)


@scene
def lobes(rng, layouts):
    """24 dishes at 300 to 480 MHz: a radio galaxy under the ionosphere, with bursts and a source in the beam's edge"""
    array, when, axis = arrays.spiral(24, 3000, 45.0), Schedule(8, 6, 20.0, 1500), np.exp(2j * np.pi * rng.random())
    parts = (
        (0.3, 0, 0, -0.2),
        (1.0, 150, 20, -0.7),
        (0.8, -170, 25, -0.7),
        (1.5, 100, 110, -1.0),
        (1.2, -110, 120, -1.0),
    )
    sky = [Source(flux, far * axis.real, far * axis.imag, fwhm, index=index) for flux, far, fwhm, index in parts]
    sky += [Source(1.5, -2600, 1500, index=-0.8), Source(0.05, 700, 900, index=-0.7)]
    gains = weather(rng, array, when, 390e6, 70, 0.05, outer=1e5, wind=30, power=-1)
    windows = 300e6 + 7.5e6 * np.arange(24).reshape(1, 24)
    yield Observation(array, 45, when, windows, sky, 3e-4, gains, (bursts(rng, 0.02, 4.0),), beam=True)


def large(rng, layouts, integrations):
    """MeerKAT at real size, for 2048 pixels of 1.3 arcsec. Sixty integrations are 0.25 GB of data."""
    array, when = (
        arrays.read(layouts / "meerkat.itrf.txt", "MeerKAT", 13.5, "XY"),
        Schedule(6, integrations // 6, 8.0, 2400),
    )
    windows, sky = 1.1e9 + 3e6 * np.arange(128).reshape(8, 16), radio_field(rng, 0.3, 2400, 60)
    return Observation(
        array, -45, when, windows, sky, 1e-5, weather(rng, array, when, 1.3e9, 20, 0.02, wind=2), beam=True
    )
