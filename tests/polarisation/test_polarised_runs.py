"""A run with Stokes IQUV against the true leakages and the true polarised sky."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import imaging
import selfcal
from tests.scenes import arrays
from tests.scenes.arrays import Schedule, spiral
from tests.scenes.polarised import Polarised, jet, leakage_miss
from tests.scenes.sky import ARCSECOND, Picture, Source
from tests.sets import copy, get, opened, small_set

MOUNTS = ("ALT-AZ", "ALT-AZ+NASMYTH-R", "ALT-AZ+NASMYTH-L", "EQUATORIAL", *["ALT-AZ"] * 5)


def observed(folder, seed=1, sky=None, feeds="RL", **changes):
    rng = np.random.default_rng(seed)
    scene = replace(Polarised(sky or jet(rng), spiral(9, 1500.0, feeds=feeds)), **changes)
    return folder / "a.ms", scene, scene.write(folder / "a.ms", rng)


def fractions(image, scene):
    """Give (Q + iU) / I at each point source, as found and in truth. The brightest fixes the image's position."""
    peak = np.array(np.unravel_index(image.restored.argmax(), image.restored.shape))
    places = (
        peak[:, None] + np.array([[each.north, -each.east] for each in scene.sky[0]]).T * ARCSECOND / image.grid.pixel
    )
    planes = image.restored, image.polarisation.q, image.polarisation.u
    i, q, u = (ndimage.map_coordinates(plane.astype(float), places) for plane in planes)
    true = np.array([[source.flux for source in each] for each in scene.sky])
    return (q + 1j * u) / i, (true[1] + 1j * true[2]) / true[0]


def assert_recovered(result, scene, leakage):
    assert result.summary["polarisation"]["parang"] != scene.in_sky_frame
    assert leakage_miss(result.summary["leakage"], leakage[0]) < 0.003
    np.testing.assert_allclose(*fractions(result.image, scene), atol=0.01, rtol=0)
    assert result.image.polarisation.residual[:2].std() < 1.3 * result.summary["thermal_rms"]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    path, scene, leakage = observed(folder := tmp_path_factory.mktemp("polarised"))
    return path, copy(path, "raw.ms"), scene, leakage, selfcal.run(path, folder / "out", stokes="IQUV")


def test_circular_feeds(done):
    *_, scene, leakage, result = done
    assert_recovered(result, scene, leakage)
    assert result.summary["leakage_by_window"] is None
    assert "absolute angle" in result.summary["polarisation"]["held"][0]


@pytest.mark.parametrize(
    "changes",
    [
        {"feeds": "XY"},
        {"in_sky_frame": True, "mounts": MOUNTS},
        pytest.param({"mounts": MOUNTS}, marks=pytest.mark.study),
        pytest.param({"feeds": "XY", "in_sky_frame": True}, marks=pytest.mark.study),
    ],
    ids=["linear", "sky's frame", "mounts", "linear, sky's frame"],
)
def test_other_feeds_frames_and_mounts(tmp_path, changes):
    path, scene, leakage = observed(tmp_path, 2, **changes)
    assert_recovered(selfcal.run(path, tmp_path / "out", stokes="IQUV"), scene, leakage)


def test_the_files_have_four_planes_and_read_back(done):
    result = done[-1]
    for name in ("image", "error"):
        planes, header = fits.getdata(result.out / f"{name}.fits", header=True)
        axis = next(each for each in (3, 4) if header[f"CTYPE{each}"] == "STOKES")
        assert planes.squeeze().shape[0] == header[f"NAXIS{axis}"] == 4 and header[f"CRVAL{axis}"] == 1
    again, made = selfcal.read_image(result.out).polarisation, result.image.polarisation
    np.testing.assert_allclose(again.angle, made.angle, atol=1e-3)
    assert 0 < np.isfinite(made.fraction).mean() < 0.1


@pytest.mark.parametrize("name", ["leakage.tbl", "jones.h5"])
def test_apply_repeats_the_run(done, name):
    path, raw, *_, result = done
    selfcal.apply(other := copy(raw, f"{name}.ms"), result.out / name)
    np.testing.assert_allclose(get(other, "CORRECTED_DATA"), get(path, "CORRECTED_DATA"), atol=1e-5)


@pytest.mark.parametrize("by_tables", [False, True])
def test_image_gives_the_same_polarisation(done, by_tables):
    path, raw, scene, _, result = done
    tables = {"gaintable": result.out / "leakage.tbl"} if by_tables else {}
    image = selfcal.image(raw if by_tables else path, stokes="IQUV", size=result.image.grid.size, **tables)
    np.testing.assert_allclose(*fractions(image, scene), atol=0.01, rtol=0)


@pytest.mark.parametrize("name", ["model.fits", "polarised_model.fits"])
def test_solve_fits_whatever_polarisation_its_model_lacks(done, name):
    _, raw, _, leakage, result = done
    options = {"model": result.out / name, "gaintable": result.out / "gains.tbl"}
    assert leakage_miss(selfcal.solve(raw, gaintype="D", **options).settings["leakage"], leakage[0]) < 0.003


def test_little_rotation_gives_wide_errors(done, tmp_path, caplog):
    path, _, leakage = observed(
        tmp_path, sky=[[Source(each)] for each in (1, 0.05, 0)], degrees=0, schedule=Schedule(1, 24, 1.0, 0)
    )
    found = selfcal.solve(path, gaintype="D", model="point", parang=True).settings
    miss, error = (
        np.array(list(found["leakage"].values())) @ [1, 1j] - leakage[0],
        list(found["leakage_error"].values()),
    )
    assert (np.abs(miss) < 3 * np.array(error)).all() and "turn by only" in caplog.text
    assert np.min(error) > 10 * np.max(list(done[-1].summary["leakage_error"].values()))


def test_windows_get_their_own_leakages_if_they_differ(tmp_path):
    path, _, leakage = observed(tmp_path, sky=[[Source(each)] for each in (1, 0.05, 0)], degrees=0, by_window=True)
    found = selfcal.solve(path, gaintype="D", model="point").settings["leakage_by_window"]
    assert max(leakage_miss(found[str(window)], leakage[window]) for window in (0, 1)) < 0.003


def test_an_unpolarised_source_stays_so(tmp_path):
    path, *_ = observed(tmp_path, sky=jet(np.random.default_rng(3), fractions=(0, 0, 0)), leakage=0.05)
    planes = selfcal.run(path, tmp_path / "out", stokes="IQUV").image.polarisation
    assert np.abs(planes.restored / planes.error).max() < 5


def test_an_empty_field_gets_its_planes_and_no_leakages(tmp_path):
    path, *_ = observed(tmp_path, sky=[[Source(0)]] * 3)
    result = selfcal.run(path, tmp_path / "out", stokes="IQUV")
    assert np.abs(list(result.summary["leakage"].values())).max() < 1e-3
    assert np.min(list(result.summary["leakage_error"].values())) > 0.03
    assert result.image.polarisation.q.std() == pytest.approx(result.summary["thermal_rms"], rel=0.2)


@pytest.mark.study
def test_a_known_angle_turns_the_image_and_the_data(tmp_path):
    path, scene, _ = observed(tmp_path)
    result = selfcal.run(path, tmp_path / "out", stokes="IQUV", evpa="33deg")
    for image in (result.image, selfcal.image(path, stokes="IQUV")):
        whole = fractions(image, scene)[0] @ [each.flux for each in scene.sky[0]]
        assert np.degrees(np.angle(whole)) / 2 == pytest.approx(33, abs=1)


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "feeds", "rms"), [("virgo_a", "RL", 2e-5), ("cas_a", "XY", 4e-6), ("hd142527", "XY", 2e-5)]
)
def test_a_real_sky_whose_angle_varies(tmp_path, data_dir, name, feeds, rms):
    """The shell is spread over the most beams, so it needs less noise to measure 1% at a tenth of its peak."""
    flux = fits.getdata(data_dir / "skies" / f"{name}.fits").astype(float)
    east, north = np.indices(flux.shape) / len(flux) - 0.5
    linear = (0.15 + 0.2 * north) * np.exp(2j * (3 * east + 4 * north**2)) * (flux := flux / flux.sum())
    sky = [[Picture(each, 0 * flux, 60 / len(flux))] for each in (flux, linear.real, linear.imag)]
    array = arrays.read(data_dir / "layouts" / "vlac.itrf.txt", "EVLA", 25.0, feeds)
    path, scene, leakage = observed(tmp_path, 4, sky, array=array, schedule=Schedule(12, 6, 20.0, 2000), rms=rms)
    result = selfcal.run(path, tmp_path / "out", stokes="IQUV")
    image, planes = result.image, result.image.polarisation
    miss, noise = leakage_miss(result.summary["leakage"], leakage[0]), planes.residual[:2].std() / scene.rms
    i, q, u = (as_imaged(each[0], image) for each in sky)
    bright = image.restored > 0.1 * image.peak
    worst = np.abs((planes.q + 1j * planes.u) / image.restored - (q + 1j * u) / np.where(bright, i, 1))[bright].max()
    print(
        f"{name}: leakages {miss:.2%}, fraction {worst:.2%}, residual {noise:.2f}, {result.summary['noise_ratio']:.2f}"
    )
    assert miss < 0.003 and worst < 0.01 and planes.residual[:2].std() < 1.3 * result.summary["thermal_rms"]


def as_imaged(picture, image):
    """Give a picture on an image's grid and in its beam, but for a factor."""
    steps = np.indices(picture.flux.shape).reshape(2, -1) - len(picture.flux) // 2
    places = steps * picture.pixel * ARCSECOND / image.grid.pixel
    waves = np.exp(-2j * np.pi * np.fft.fftfreq(image.grid.size)[:, None] * places[:, None])
    pixels = np.fft.fftshift(np.fft.ifft2((waves[1] * picture.flux.ravel()) @ waves[0].conj().T).real)
    return imaging.restore(image.grid, pixels, image.beam)


@pytest.mark.study
def test_the_leakages_of_the_eht(tmp_path, data_dir):
    published = {
        "AP": [-8.7 + 3.0j, 4.7 + 4.6j],
        "AZ": [2.1 + 9.1j, -3.9 + 8.9j],
        "LM": [2.7 + 4.1j, -1.2 - 1.3j],
        "PV": [-13.6 + 3.3j, 15.1 + 0.5j],
    }
    path = data_dir / "SR2_M87_2017_101_lo_hops_ALMArot.uvfits"
    found = selfcal.run(path, tmp_path, stokes="IQUV", extent="100uas", flux="0.6Jy").summary["leakage"]
    miss = [100 * np.array(found[name]) @ [1, 1j] - values for name, values in published.items()]
    assert np.sqrt(np.mean(np.abs(miss) ** 2)) < 2.5


def test_data_without_cross_hands_are_refused_before_any_work(tmp_path):
    small_set(path := tmp_path / "a.ms", correlations=2)
    for call in (
        lambda: selfcal.run(path, tmp_path / "out", stokes="IQUV"),
        lambda: selfcal.image(path, stokes="IQUV"),
        lambda: selfcal.solve(path, gaintype="D", model="point"),
    ):
        with pytest.raises(selfcal.DataError, match="cross hands"):
            call()
    with opened(path) as table:
        assert "CORRECTED_DATA" not in table.colnames()
