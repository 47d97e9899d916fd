"""Small Measurement Sets of a point whose antennas' phases slope."""

import numpy as np

from tests.scenes.arrays import Schedule, spiral
from tests.scenes.observation import Observation
from tests.scenes.sky import Source

BAND = 1.0e9 + 8e6 * np.arange(16)
SCHEDULE = Schedule(2, 6, 10.0, 100.0)


def sloping_set(path, phase, *, windows=(BAND,), antennas=7, schedule=SCHEDULE, rms=1e-4, seed=0):
    """`phase` gives what broadcasts to (time, antenna, channel) from Hz, and from seconds as (time, 1, 1)."""
    seconds = schedule.seconds[:, None, None]

    def gains(frequency):
        return np.broadcast_to(np.exp(1j * phase(frequency, seconds)), (len(seconds), antennas, len(frequency)))

    observation = Observation(
        spiral(antennas, 500.0, feeds="XY"), 40, schedule, np.array(windows), [Source(1.0)], rms, gains
    )
    return observation.write(path, np.random.default_rng(seed))


def each_antenna(size, seed, antennas=7, times=1):
    return np.random.default_rng(seed).uniform(-size, size, (times, antennas, 1))
