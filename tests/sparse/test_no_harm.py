"""What one bad station, errors of baselines, odd weights or a stated flux must not do to a VLBI source."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import selfcal
from tests.scenes import arrays
from tests.scenes.arrays import Schedule
from tests.scenes.observation import Observation
from tests.scenes.score import score
from tests.scenes.sky import Source
from tests.scenes.troubles import drift
from tests.sets import get, put

study = pytest.mark.study
JET = [Source(1.0), Source(0.4, 2e-3, 1e-3)]


def calibrate(folder, options=(), *, antennas=7, when=Schedule(10, 2, 60.0, 2400), seed=2, **changes):  # noqa: B008
    rng = np.random.default_rng(seed)
    gains = np.exp(3j * drift(rng, when.seconds, antennas, 900)) * (1 + 0.03 * rng.normal(size=antennas))
    scene = Observation(
        arrays.spiral(antennas, 3e6), 50, when, [[15e9, 15.01e9]], JET, 3e-4, lambda _: gains[..., None]
    )
    path = replace(scene, **changes).write(folder / "a.ms", rng)
    return path, lambda: selfcal.run(path, folder / "out", size=128, threads=1, **dict(options))


@pytest.mark.parametrize("factors", [(2.2, 2.2), (1.0, 0.5)], ids=["its flux scale", "one polarisation"])
def test_one_bad_station_sets_neither_the_flux_nor_the_polarisation(tmp_path, factors):
    def spoil(data, rows, _):
        data[rows.of(4)] *= np.float32(factors)

    path, run = calibrate(tmp_path, faults=(spoil,))
    run()
    right, left = np.median(np.abs(get(path, "CORRECTED_DATA")), axis=(0, 1))
    assert (right / left, score([path]).flux) == (pytest.approx(1, abs=0.03), pytest.approx(1, abs=0.06))


@pytest.mark.parametrize("antennas", [5, pytest.param(6, marks=study), pytest.param(9, marks=study)])
def test_a_station_without_fringes_is_flagged_and_the_others_calibrated(tmp_path, antennas):
    path, run = calibrate(tmp_path, antennas=antennas)
    first, second, data, weight = get(path, "ANTENNA1", "ANTENNA2", "DATA", "WEIGHT")
    dead, noise = (first == 2) | (second == 2), np.random.default_rng(0).normal(size=(*data.shape, 2)) @ [1, 1j]
    put(path, DATA=np.where(dead[:, None, None], noise / np.sqrt(weight)[:, None], data))
    assert run().summary["quality"] != "failed"
    np.testing.assert_array_equal(get(path, "FLAG").all(axis=(1, 2)), dead)

    (tmp_path / "known").mkdir()
    known, run = calibrate(tmp_path / "known", antennas=antennas)
    put(known, FLAG=get(path, "FLAG"))
    run()
    assert score([path]).thermal < 1.05 * score([known]).thermal


def test_a_stated_flux_keeps_the_spectrum(tmp_path):
    sky, windows = [replace(each, index=-0.8) for each in JET], [[14e9, 14.01e9], [16e9, 16.01e9]]
    path, run = calibrate(tmp_path, {"flux": "1.6Jy", "extent": "10mas"}, sky=sky, windows=windows)
    run()
    ratio = np.abs(get(path, "CORRECTED_DATA")[..., 0] / np.load(f"{path}.truth.npz")["sky"])
    np.testing.assert_allclose(
        [np.median(ratio[get(path, "DATA_DESC_ID") == each]) for each in (0, 1)], 1.6 / 1.4, rtol=0.03
    )


@pytest.mark.parametrize(
    ("antennas", "seed"), [(4, 5), pytest.param(4, 6, marks=study), pytest.param(6, 7, marks=study)]
)
def test_errors_of_baselines_are_not_drawn_as_emission(tmp_path, antennas, seed):
    errors = 1 + 0.008 * np.random.default_rng(seed).normal(size=(antennas, antennas, 2)) @ [1, 1j]

    def spoil(data, rows, _):
        data *= errors[rows.first, rows.second, None, None]

    changes = {"sky": [Source(20.0)], "faults": (spoil,), "when": Schedule(30, 2, 60.0, 700), "seed": seed}
    result = calibrate(tmp_path, antennas=antennas, **changes)[1]()
    image = result.image
    assert (image.restored / image.error)[~image.grid.disc(2.5 * image.beam.major)].max() < 5
    assert result.summary["joint_fit"]["baseline_errors"] == pytest.approx(0.008, rel=0.6)
    assert result.summary["limits"][0]["cause"] == "errors that do not close"


@pytest.mark.parametrize("factor", [1e-3, pytest.param(1e5, marks=study)])
def test_the_scale_of_the_weights_does_not_matter_with_one_point_a_scan(tmp_path, factor):
    path, run = calibrate(tmp_path, when=Schedule(12, 1, 60.0, 1500))
    put(path, WEIGHT=(weight := get(path, "WEIGHT") * factor), SIGMA=weight**-0.5)
    assert run().summary["noise_ratio"] < 1.5
    assert score([path]).thermal < 1.3


@study
def test_an_ordinary_epoch_gets_the_fitted_beam_and_one_set_of_figures(data_dir, tmp_path):
    source = data_dir / "vlbi/0506+056_2010_07_12.uvf"
    result, plain = selfcal.run(source, tmp_path, mode="both"), selfcal.image(source)
    assert result.image.beam.major == pytest.approx(plain.beam.major, rel=0.05)
    assert [result.rounds[-1][key] for key in ("peak", "rms")] == [
        result.summary["after"][key] for key in ("peak", "rms")
    ]


def test_each_of_several_files_gets_a_calibrated_copy(data_dir, tmp_path):
    files = [data_dir / f"SR1_M87_2017_101_{band}_hops_netcal_StokesI.uvfits" for band in ("lo", "hi")]
    selfcal.run(files, tmp_path, size=64, rounds=1)
    for number, source in enumerate(files, 1):
        assert fits.getval(tmp_path / f"calibrated-{number}.uvfits", "CRVAL4") == fits.getval(source, "CRVAL4")
    selfcal.run(files[0], tmp_path, size=64, rounds=1, overwrite=True)
    assert [each.name for each in tmp_path.glob("*.uvfits")] == ["calibrated.uvfits"]
