"""The models of the rounds: what small arrays grid and search, and what gains take from a model's errors."""

import numpy as np
import pytest

import selfcal
from selfcal.loop.modelling import Modeller
from selfcal.loop.options import LoopOptions
from selfcal.loop.rounds import absorbed_power
from selfcal.simulate import measurement_set
from selfcal.synthesis import wide
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.options import ImagingOptions
from selfcal.workspace.workspace import Workspace
from tests.scenes.arrays import Schedule, spiral
from tests.scenes.observation import Observation
from tests.scenes.sky import Source


@pytest.mark.parametrize("outliers", [[], [Source(0.3, 1500, -900)]], ids=["empty", "outlier"])
def test_a_small_array_searches_again_only_if_something_lies_beyond_the_image(tmp_path, monkeypatch, outliers):
    windows, sky = 1.4e9 + 4e6 * np.arange(4)[None], [Source(1.0, 30, 20), *outliers]
    observation = Observation(spiral(12, 600, 25.0), 50, Schedule(24, 1, 30.0, 1200), windows, sky, 1e-3)
    path, searches, search = observation.write(tmp_path / "a.ms", np.random.default_rng(0)), [], wide.find_outliers
    monkeypatch.setattr(wide, "find_outliers", lambda *given: searches.append(1) or search(*given))
    with Workspace(path, threads=1) as workspace:
        modeller = Modeller(Imager(workspace, ImagingOptions(size=128)), LoopOptions(), None, 12)
        first, _ = modeller.model(None, None, 30)
        assert searches
        searches.clear()
        second, _ = modeller.model(None, first.model, 30)
    assert bool(searches) == bool(outliers)
    sources = second.model.sources
    assert sources.flux[~sources.inside(second.grid), 0].sum() == pytest.approx(0.3 * len(outliers), rel=0.05)


def test_few_samples_are_modelled_on_a_small_grid_and_lose_no_source_beyond_it(tmp_path):
    sources = (selfcal.simulate.Source(1.0), selfcal.simulate.Source(0.3, "40beam", "5beam"))
    observing = {"antennas": 10, "integrations": 12, "channels": 4, "integration_time": "10min", "noise": 0.05}
    truth = measurement_set(tmp_path / "a.ms", **observing, phases="uniform", sources=sources, seed=1)
    with Workspace(tmp_path / "a.ms") as workspace:
        assert Imager(workspace, ImagingOptions()).grid.size == 256
    image = selfcal.run(tmp_path / "a.ms", tmp_path / "out").image
    assert image.grid.size == selfcal.image(tmp_path / "a.ms", data_column="DATA").grid.size == 512
    assert np.abs(image.model.sources.position).max() > 128 * image.grid.pixel
    assert image.model.flux == pytest.approx(1.3, rel=0.02)
    assert image.rms < 1.1 * truth.image_noise * image.noise_factor


@pytest.mark.parametrize("antennas", [16, 40])
def test_gains_absorb_the_stated_share_of_a_model_s_errors(antennas):
    first, second = np.triu_indices(antennas, 1)
    errors = np.random.default_rng(0).normal(0, 0.05, (200, len(first)))
    phases = selfcal.solve_phases(first, second, np.exp(1j * errors)).phases
    share = np.mean((phases[:, first] - phases[:, second]) ** 2) / np.mean(errors**2)
    assert absorbed_power(antennas, 100, 100 * np.sqrt(2)) == pytest.approx(share, rel=0.05)
    assert absorbed_power(antennas, 100, 90) == 0
