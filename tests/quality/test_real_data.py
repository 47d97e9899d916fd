"""Real observations: good ones lose nothing, and two wild samples cost nothing."""

import logging
import shutil

import numpy as np
import pytest
from astropy.io import fits

import selfcal
from selfcal.options.screening import Screening
from selfcal.quality.screening import screen
from selfcal.workspace.workspace import Workspace
from tests.quality.small import change, column

VLA = "day2_TDEM0003_10s_norx_1src_1spw.ms"


@pytest.mark.parametrize(
    "name",
    ["SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits", "3C273DEC16.UVP", "vlbi/vis_multichan.vis", VLA],
)
def test_nothing_is_flagged_in_good_data(name, real):
    with Workspace(real(name), threads=1) as workspace:
        screen(workspace, Screening())
        assert not workspace.screen.flags
        assert not workspace.screen.lines


def spoil(path):
    """Make two unflagged samples a thousand times the typical amplitude, and give their rows."""
    if path.is_dir():
        good = np.flatnonzero(~column(path, "FLAG")[:, 0, 0] & (column(path, "ANTENNA1") != column(path, "ANTENNA2")))
        rows = good[[len(good) // 3, 2 * len(good) // 3]]

        def wild(data):
            data[rows, 0, 0] = 1000 * np.median(np.abs(data[good, 0, 0])) * data.shape[1]
            return data

        change(path, "DATA", wild)
        return rows
    with fits.open(path, mode="update") as file:
        first = file[0].data.data[:, 0, 0, 0, 0, 0]
        good = np.flatnonzero(first[:, 2] > 0)
        rows = good[[len(good) // 3, 2 * len(good) // 3]]
        first[rows, 0] = 1000 * np.median(np.hypot(*first[good, :2].T))
    return rows


@pytest.mark.study
@pytest.mark.parametrize("name", [VLA, "alma_hd142527_band9.ms", "mojave.uvfits"])
def test_two_wild_samples_do_not_raise_the_noise(name, real, tmp_path):
    path, options = real(name), {"size": 256, "threads": 1}
    spoiled = (shutil.copytree if path.is_dir() else shutil.copy)(path, tmp_path / f"wild{path.suffix}")
    rows = spoil(spoiled)
    clean, wild = (selfcal.run(each, tmp_path / each.stem, **options) for each in (path, spoiled))
    print(name, clean.image.rms, wild.image.rms, clean.summary["verdict"], clean.summary["warnings"])
    assert wild.image.rms < 1.1 * clean.image.rms
    if path.is_dir():
        assert column(spoiled, "FLAG")[rows, 0].all()
    else:
        assert (fits.getdata(wild.out / "calibrated.uvfits").data[rows, 0, 0, 0, 0, :, 2] <= 0).all()


def test_image_warns_of_wild_samples(real, caplog):
    spoil(path := real("mojave.uvfits"))
    with caplog.at_level(logging.WARNING, "selfcal"):
        selfcal.image(path, size=64, iterations=0, threads=1)
    assert "2 samples are wild" in caplog.text
