"""The Event Horizon Telescope's data: M87*, other skies on the same coverage, and Centaurus A."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import imaging
import selfcal
from examples import eht_m87
from selfcal.sky.components import Components, Disk, gaussian
from tests.loop.measures import correlation
from tests.sparse.rings import MICROARCSECOND, measure_ring

RELEASE = "SR1_M87_2017_101_{}_hops_netcal_StokesI.uvfits"
KNOWN = {"extent": "100uas", "flux": "0.6Jy"}
CONTROLS = {
    "disk": Disk(70 * MICROARCSECOND, 0.6),
    "gaussian": gaussian(40 * MICROARCSECOND, 25 * MICROARCSECOND, 0.5, flux=0.6),
    "double": Components(
        np.array([0.35, 0.25]),
        np.array([[12, -8], [-17, 11]]) * MICROARCSECOND,
        np.array([[20, 20, 0]] * 2) * MICROARCSECOND,
    ),
}


def ring_of(folder):
    pixels, header = fits.getdata(folder / "model.fits", header=True)
    print(ring := measure_ring(pixels.squeeze(), np.radians(header["CDELT2"])))
    return ring


def is_the_ring(ring):
    return (
        36 < ring.diameter < 48 and ring.scatter < 0.2 * ring.diameter and ring.depression < 0.3 and ring.share > 0.75
    )


def test_a_drawn_ring_is_measured():
    grid = imaging.Grid(128, 2 * MICROARCSECOND)
    east, north = (axis / MICROARCSECOND + shift for axis, shift in zip(grid.directions(), (6, -4), strict=True))
    brightness = 1 + 0.5 * np.cos(np.arctan2(east, north) - np.radians(150))
    ring = measure_ring(brightness * np.exp(-((np.hypot(east, north) - 22) ** 2) / 50), grid.pixel)
    assert [ring.diameter, ring.angle, ring.asymmetry] == pytest.approx([44, 150, 0.25], rel=0.03)
    assert ring.depression < 0.01


@pytest.mark.study
@pytest.mark.parametrize("band", ["lo", "hi"])
def test_the_example_gives_the_published_ring(data_dir, tmp_path, band):
    call = [sys.executable, eht_m87.__file__, data_dir / RELEASE.format(band), tmp_path]
    assert subprocess.run(call, capture_output=True, text=True, check=True).stdout.startswith("Limited")
    assert is_the_ring(ring := ring_of(tmp_path))
    assert ring.south_to_north > 1.3
    assert ring.angle == pytest.approx(180, abs=45)
    assert fits.getdata(tmp_path / "model.fits").sum() == pytest.approx(0.6, rel=0.03)


@pytest.mark.study
@pytest.mark.parametrize("band", ["lo", "hi"])
def test_with_no_option_rival_images_are_admitted(data_dir, tmp_path, band):
    summary = selfcal.run(data_dir / RELEASE.format(band), tmp_path).summary
    assert (summary["quality"], summary["limits"][0]["cause"]) == ("failed", "rival images")
    assert "the data alone cannot choose" in (tmp_path / "report.html").read_text()


def observe(path, sky, seed=0):
    """Replace a file's data by a sky seen with its coverage and noise, under new station gains in every scan."""
    rng = np.random.default_rng(seed)
    with fits.open(path, mode="update") as file:
        groups = file[0].data
        uvw = np.column_stack([groups.par(axis) for axis in range(3)]).astype(float) * 299_792_458
        vis = sky.predict(uvw, np.array([file[0].header["CRVAL4"]]), None)[:, 0]
        times, moment = np.unique(groups.par("DATE"), return_inverse=True)
        scan = np.cumsum(np.diff(times, prepend=times[0]) > 60 / 86400)[moment]
        shape = (scan.max() + 1, 16)
        gain = np.exp(rng.normal(0, 0.1, shape) + 2j * np.pi * rng.random(shape))
        first, second = np.divmod(groups.par("BASELINE").astype(int), 256)
        vis = vis * gain[scan, first] * gain[scan, second].conj()
        hands = groups.data[:, 0, 0, 0, 0, :2]
        noise = rng.normal(size=(len(vis), 2, 2)) / np.sqrt(hands[:, :, 2:])
        hands[:, :, :2] = np.stack([vis.real, vis.imag], axis=-1)[:, None] + noise
    return path


@pytest.mark.study
@pytest.mark.parametrize("name", CONTROLS)
def test_other_skies_do_not_become_a_ring(real, tmp_path, name):
    selfcal.run(observe(real(RELEASE.format("lo")), CONTROLS[name]), tmp_path / "out", **KNOWN)
    ring = ring_of(tmp_path / "out")
    assert ring.depression > 0.5 or ring.scatter > 0.2 * ring.diameter


@pytest.mark.study
def test_the_bands_of_centaurus_a_agree_or_admit_failure(data_dir, tmp_path):
    paths = {band: data_dir / f"vlbi/CenA_2017_100_{band}_hops_netcal_StokesI.uvfits" for band in ("lo", "hi")}
    low, high = (selfcal.run(path, tmp_path / band, scale="6uas") for band, path in paths.items())
    qualities = {low.summary["quality"], high.summary["quality"]}
    print(qualities, alike := correlation(low.image.restored, high.image.restored))
    assert qualities == {"failed"} or alike >= 0.9
