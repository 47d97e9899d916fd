"""The verdict, against the true noise and the true score."""

import numpy as np
import pytest

import selfcal
from tests.residuals import small
from tests.residuals.small import BAND, GRID, SIGMA, SKY, observe
from tests.scenes import troubles
from tests.scenes.score import score
from tests.scenes.sky import Source

RNG = np.random.default_rng
WIDE = 1.0e9 + 60e6 * np.arange(16).reshape(4, 4)
STEEP = [Source(1.0, index=-0.9), Source(0.5, 60, 25, index=0.5), Source(0.1, -90, 55)]


def two_nights(folder):
    brighter = troubles.times(troubles.weather(RNG(5), small.ARRAY, small.SCHEDULE, 1.4e9, 20, 0), lambda _: 1.06)
    return [observe(folder / "a.ms"), observe(folder / "b.ms", 2, day=3, gains=brighter)]


def one(**changes):
    return lambda folder: [observe(folder / "a.ms", **changes)]


TURNED_OFF = {
    "outliers": (one(faults=(troubles.bursts(RNG(2)),)), {"autoflag": "none", "reweight": False}),
    "dead antennas": (
        one(faults=(troubles.dead(RNG(2), 5, range(6, 12), 1.0),)),
        {"autoflag": "none", "reweight": False},
    ),
    "weights": (one(faults=(troubles.noisier(RNG(2), 10 * SIGMA, band=BAND[[2, 3]]),)), {"reweight": False}),
    "spectral lines": (one(sky=[*SKY, Source(2.0, -40, -70, line=(BAND[6], 1.5e6))]), {"lines": "none"}),
    "sources beyond the field": (one(sky=[*SKY, Source(0.2, 330, -250)]), {}),
    "spectra": (one(sky=STEEP, windows=WIDE), {"slope": False}),
    "extended flux": (
        one(sky=[*SKY, Source(0.6, -30, -40, fwhm=130)]),
        {"deconvolver": "clean", "mask": "15arcsec;15arcsec,60arcsec,25arcsec;15arcsec,-90arcsec,55arcsec"},
    ),
    "sets that disagree": (two_nights, {"mode": "phase"}),
    "delays": (one(delay=3e-9), {"solint": "int,16ch"}),
    "phases": (one(), {"solint": "scan"}),
    "amplitudes": (one(amplitude=0.05), {"mode": "phase"}),
    "direction-dependent errors": (one(sky=[SKY[0], Source(0.6, 120, -110, wobble=0.1)]), {}),
}


@pytest.mark.study
@pytest.mark.parametrize("cause", TURNED_OFF)
def test_the_cause_whose_remedy_is_off_comes_first(cause, tmp_path):
    make, options = TURNED_OFF[cause]
    paths = make(tmp_path)
    summary = selfcal.run(paths, tmp_path / "out", **GRID, **options).summary
    print(cause, score(paths), summary["verdict"], summary["limits"], sep="\n")
    assert summary["quality"] != "noise-limited"
    assert summary["limits"][0]["cause"] == cause
