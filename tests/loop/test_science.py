"""What gains could absorb of the user's science stays in the data, or a warning says that it has not."""

from dataclasses import replace

import numpy as np
import pytest

import selfcal
from tests.scenes.arrays import Schedule, spiral
from tests.scenes.observation import Observation
from tests.scenes.score import score
from tests.scenes.sky import Source
from tests.scenes.troubles import displacement, drift, times, weather
from tests.sets import get

ARRAY, WHEN = spiral(18, 1500), Schedule(4, 6, 120.0, 2400)
PLAIN = Observation(ARRAY, 45, WHEN, [[1.4e9, 1.401e9]], [Source(1.0), Source(0.2, 60, 40)], 5e-4)
STEPS = np.arange(24)


def calibrate(folder, *observations, seed=0, **options):
    rng = np.random.default_rng(seed)
    paths = [each.write(folder / f"{number}.ms", rng) for number, each in enumerate(observations)]
    return paths, selfcal.run(paths, folder / "out", **{"size": 64, "scale": "4arcsec"} | options)


def gains(seed=0, degrees=25):
    return weather(np.random.default_rng(seed), ARRAY, WHEN, 1.4e9, degrees, 0.04)


def scaled(factor):
    """A fault that multiplies the sky by (integration, correlation)."""

    def spoil(data, rows, _):
        data *= factor[rows.step, None]

    return spoil


def light_curve(path):
    """Give (integration, correlation): the corrected data over the true sky."""
    data, sky = get(path, "CORRECTED_DATA").reshape(24, -1, 2), np.load(f"{path}.truth.npz")["sky"].reshape(24, -1, 1)
    return np.abs(data * sky.conj()).sum(axis=1) / (np.abs(sky) ** 2).sum(axis=1)


def warns(result, words):
    return any(words in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("height", "variability", "kept"),
    [(1.0, "auto", True), (-0.2, "auto", False), pytest.param(-0.2, "keep", True, marks=pytest.mark.study)],
)
def test_a_flare_survives_and_a_dip_is_named(tmp_path, height, variability, kept):
    curve = 1 + height * np.exp(-(((STEPS - 14) / 2) ** 2))
    varying = replace(PLAIN, gains=gains(), faults=(scaled(curve[:, None]),))
    (path,), result = calibrate(tmp_path, varying, variability=variability)
    seen = light_curve(path).mean(axis=1)
    np.testing.assert_allclose(seen / np.median(seen), curve if kept else 1, atol=0.06)
    assert warns(result, "varies") == (variability == "auto")
    assert result.image.rms < 1.3 * PLAIN.rms * result.image.noise_factor


def test_polarisation_survives_amplitudes_for_each_correlation(tmp_path):
    swing = 0.1 * np.cos(np.linspace(-2.4, 2.4, 24))
    polarised = replace(PLAIN, gains=gains(), faults=(scaled(1 + np.outer(swing, [1, -1])),))
    (path,), result = calibrate(tmp_path, polarised, gaintype="G")
    first, second = light_curve(path).T
    assert [each["mode"] for each in result.rounds if each["accepted"]][-1] == "both"
    np.testing.assert_allclose((first - second) / (first + second), swing, atol=0.015)
    assert not warns(result, "varies")


def test_observations_are_aligned_and_told_by_how_much(tmp_path):
    moved = times(times(gains(1, 10), displacement(ARRAY, WHEN, 8.0)), np.array(1.2**0.5))
    paths, result = calibrate(tmp_path, replace(PLAIN, gains=gains(0, 10)), replace(PLAIN, gains=moved, day=5))
    assert score(paths).thermal < 1.2
    (flux,), (place,) = (
        [warning for warning in result.summary["warnings"] if words in warning]
        for words in ("flux scales", "positions")
    )
    assert float(flux.split("differ by ")[1].partition("%")[0]) == pytest.approx(20, abs=5)
    assert float(place.split("about ")[1].partition(" arcsec")[0]) == pytest.approx(8, abs=1.5)


SNAPSHOTS = [(10, 4), *(pytest.param(count, seed, marks=pytest.mark.study) for count in (10, 12) for seed in range(4))]


@pytest.mark.parametrize(("antennas", "seed"), SNAPSHOTS)
def test_a_snapshot_with_steady_errors_reaches_the_noise_and_keeps_its_place_or_doubts_it(tmp_path, antennas, seed):
    rng, when = np.random.default_rng(seed), Schedule(1, 20, 30.0, 0)
    steady = np.exp(0.8j * rng.normal(size=antennas) + 0.2j * drift(rng, when.seconds, antennas, 300))
    snapshot = replace(PLAIN, array=spiral(antennas, 2500), schedule=when, gains=lambda _: steady[..., None])
    paths, result = calibrate(tmp_path, snapshot, seed=seed, size=96, scale="2arcsec")
    assert score(paths).thermal < 2
    assert result.image.restored[48, 48] > 0.8 or warns(result, "position")


def test_short_baselines_that_see_more_than_the_model_are_left_out_of_the_solve(tmp_path):
    confused = replace(PLAIN, sky=[Source(1.0), Source(10.0, 150, 0, fwhm=90)], gains=gains())
    found = {}
    for uvcut in "auto", "none":
        options = {"model": "point", "schedule": "int", "accept": "always", "uvcut": uvcut, "overwrite": True}
        result = calibrate(tmp_path, confused, **options)[1]
        error = result.gains.solutions[0].gain[:, 0, :, 0] / confused.gains(np.array([1.4e9]))[..., 0]
        found[uvcut] = np.angle(error / error.mean(axis=1, keepdims=True)).std()
        assert any(each["name"] == "uv cut" for each in result.summary["choices"]) == (uvcut == "auto")
    assert found["auto"] < 0.04 < 0.2 < found["none"]
