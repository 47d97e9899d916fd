"""A source that varies among steady ones stays where it is, and leaves the others as they are."""

import numpy as np
import pytest

import selfcal
from tests.quality.small import ARRAY, BAND, GRID, SCHEDULE, SKY, observe
from tests.scenes import troubles
from tests.scenes.sky import Source
from tests.sets import get

study = pytest.mark.study
STEPS = np.arange(len(SCHEDULE.seconds))


def varying(path, source, curve, seed=1, **changes):
    """Observe the steady sky, plus a source times a factor for each integration."""
    gains = troubles.weather(np.random.default_rng(seed), ARRAY, SCHEDULE, BAND.mean(), 20, 0.04, wind=2)
    places = ARRAY.uvw(SCHEDULE.seconds, np.radians(40))

    def add(data, rows, frequency):
        uvw = places[rows.step, rows.first] - places[rows.step, rows.second]
        seen = source.visibilities(uvw, frequency, BAND.mean()) * curve[rows.step, None]
        data += (seen * rows.product(gains(frequency)))[..., None]

    return observe(path, seed, gains=gains, faults=(add,), **changes)


def fluxes(path, sources):
    """Fit each integration of the corrected data with some sources, wherever the first has been moved."""
    data, uvw, flag = get(path, "CORRECTED_DATA", "UVW", "FLAG")
    assert flag.mean() < 0.01
    units = np.stack([each.visibilities(uvw, BAND, BAND.mean()) / each.flux for each in sources], axis=-1)
    pairs = zip(np.split(units, len(STEPS)), np.split(data.mean(axis=2), len(STEPS)), strict=True)
    return np.abs([np.linalg.lstsq(each.reshape(-1, len(sources)), seen.ravel())[0] for each, seen in pairs]).T


@pytest.mark.parametrize(
    ("source", "curve"),
    [
        pytest.param(Source(6.0, -45, -80), 1.0 * (STEPS == 9), id="one pulse from empty sky", marks=study),
        pytest.param(Source(2.0, 100, -20), 1.0 * np.isin(STEPS, [3, 4, 17]), id="weaker pulses", marks=study),
        pytest.param(
            Source(0.5, 60, 25), np.exp(-(((STEPS - 14) / 4) ** 2)), id="a flare of the second source", marks=study
        ),
        pytest.param(Source(0.4), -1.0 * (SCHEDULE.scan == 1), id="an eclipse of the brightest", marks=study),
    ],
)
def test_it_keeps_its_light_curve_and_the_others_stay_steady(tmp_path, source, curve):
    summary = selfcal.run(path := varying(tmp_path / "a.ms", source, curve), tmp_path / "out", **GRID).summary
    steady = [each for each in SKY if (each.east, each.north) != (source.east, source.north)]
    own, *others = fluxes(path, [source, *steady])
    level = sum(each.flux for each in SKY if each not in steady)
    np.testing.assert_allclose(own, level + source.flux * curve, rtol=0.08, atol=0.02)
    np.testing.assert_allclose(others[0], steady[0].flux, rtol=0.08)
    assert summary["noise_ratio"] < 1.25
    assert "Variable source" in [each["name"] for each in summary["choices"]]


def test_a_source_that_is_brighter_on_a_second_night_does_not_dim_its_neighbours(tmp_path):
    brighter = [Source(1.4), *SKY[1:]]
    paths = [observe(tmp_path / "a.ms", amplitude=0.04), observe(tmp_path / "b.ms", 2, sky=brighter, day=3)]
    selfcal.run(paths, tmp_path / "out", **GRID)
    first, second = (fluxes(path, SKY).mean(axis=1) for path in paths)
    np.testing.assert_allclose(second / first, [1.4, 1, 1], rtol=0.05)


@study
def test_absorb_leaves_it_to_the_gains(tmp_path):
    path = varying(tmp_path / "a.ms", Source(0.5), 1.0 * (SCHEDULE.scan == 1))
    summary = selfcal.run(path, tmp_path / "out", variability="absorb", **GRID).summary
    assert np.ptp(fluxes(path, SKY)[0]) < 0.2
    assert "Variable source" not in [each["name"] for each in summary["choices"]]
