"""Small observations, each ordinary but for what a test changes."""

from dataclasses import replace

import numpy as np
from casacore import tables

from tests.scenes import arrays, troubles
from tests.scenes.observation import Observation
from tests.scenes.sky import Source

ARRAY, SCHEDULE = arrays.spiral(16, 1500.0), arrays.Schedule(4, 6, 60.0, 2400.0)
BAND = 1.4e9 + 1e6 * np.arange(16)
SKY = [Source(1.0), Source(0.3, 60, 25), Source(0.1, -90, 55)]
RMS = 3e-4
SIGMA = RMS * np.sqrt(2 * len(BAND) * 120 * 24)
GRID = {"size": 128, "scale": "3arcsec", "threads": 1}


def observe(path, seed=1, *, degrees=25.0, amplitude=0.0, delay=0.0, **changes):
    rng = np.random.default_rng(seed)
    scene = replace(Observation(ARRAY, 40.0, SCHEDULE, [BAND], SKY, RMS), **changes)
    if scene.gains is None:
        reference = np.mean(scene.windows)
        weather = troubles.weather(rng, scene.array, scene.schedule, reference, degrees, amplitude, wind=2, delay=delay)
        scene = replace(scene, gains=weather)
    return scene.write(path, rng)


def incoherent(seed=0):
    """Gains whose phases are new in every integration."""
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random((len(SCHEDULE.seconds), len(ARRAY), 1)))
    return lambda frequency: phases


def column(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)


def change(path, name, function):
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.putcol(name, function(table.getcol(name)))
