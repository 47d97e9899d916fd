"""The example of a user's own loop."""

import pytest

import selfcal
from examples import imaging_script


def test_a_users_own_loop_reaches_the_noise(tmp_path):
    truth = selfcal.simulate.measurement_set(tmp_path / "a.ms", integrations=30, channels=1)
    image = imaging_script.self_calibrate(tmp_path / "a.ms", tmp_path, size=256)
    assert image.rms < 1.1 * image.noise_factor * truth.image_noise
    assert image.model.flux == pytest.approx(sum(source.flux for source in truth.sources), rel=0.03)
    assert (tmp_path / "gains.tbl" / "table.dat").exists()
