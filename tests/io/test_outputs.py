"""What a result may take the place of, and where paths lead."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import imaging
import selfcal
from selfcal import UsageError
from selfcal.io.uvfits import Uvfits
from selfcal.io.uvfits_writer import UvfitsWriter
from selfcal.report import files, plot_gains
from tests.sets import digest, get, opened, small_set

QUICK = {"size": 32, "rounds": 1}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return small_set(tmp_path / "a.ms", phases="gentle").metadata.path


@pytest.fixture
def gains(path):
    return selfcal.solve(path)


def test_gains_replace_nothing_but_selfcals_gains(path, gains):
    Path("folder").mkdir()
    selfcal.write_gains(gains, "annotated.tbl")
    selfcal.write_gains(gains, "casa.tbl")
    with opened("casa.tbl", write=True) as table:
        table.removekeyword("SELFCAL")
    for name in ("folder/notes.txt", "annotated.tbl/notes.txt", "notes.h5"):
        Path(name).write_text("mine")
    before = digest(".")
    for name in ("folder", "a.ms", "a.ms/FIELD", "a.ms/new.tbl", "annotated.tbl", "casa.tbl", "notes.h5", "."):
        with pytest.raises(UsageError, match=r"never replaced|lies in a table"):
            selfcal.write_gains(gains, name, overwrite=True)
    assert digest(".") == before


def test_a_named_pipe_is_refused_without_being_read(gains):
    os.mkfifo("pipe.h5")
    with pytest.raises(UsageError, match="never replaced"):
        selfcal.write_gains(gains, "pipe.h5", overwrite=True)


@pytest.mark.parametrize("name", ["g.tbl", "g.h5"])
def test_gains_of_another_solve_are_replaced_only_on_request(path, gains, name):
    for _ in range(2):
        selfcal.write_gains(gains, name)
    other = selfcal.solve(path, solint="inf")
    with pytest.raises(UsageError, match="overwrite"):
        selfcal.write_gains(other, name)
    selfcal.write_gains(other, name, overwrite=True)
    assert len(selfcal.read_gains(name).solutions[0].time) == 1
    with pytest.raises(UsageError, match="input"):
        selfcal.solve(path, gaintable=name, out=name, overwrite=True)


def test_a_table_that_is_still_open_is_not_taken_for_its_successor(path, gains):
    selfcal.solve(path, solint="inf", out="g.tbl")
    for write in (False, True):
        with opened("g.tbl", write), pytest.raises(UsageError, match="open in this program"):
            selfcal.write_gains(gains, "g.tbl", overwrite=True)
    selfcal.write_gains(gains, "g.tbl", overwrite=True)
    assert len(selfcal.read_gains("g.tbl").solutions[0].time) == 6
    assert sorted(each.name for each in Path().iterdir()) == ["a.ms", "g.tbl"]


def test_an_image_replaces_neither_another_imagers_nor_its_own_mask(path):
    image = selfcal.image(path, size=32, out="out")
    with pytest.raises(UsageError, match="overwrite"):
        image.write("out")
    image.write("out", overwrite=True)
    with pytest.raises(UsageError, match="input"):
        selfcal.image(path, size=32, out="out", mask="out/model.fits", overwrite=True)
    fits.writeto("out/psf.fits", np.ones((1, 1, 4, 4)), overwrite=True)
    with pytest.raises(UsageError, match=r"psf\.fits .*never replaced"):
        selfcal.image(path, size=32, out="out", overwrite=True)
    with pytest.raises(imaging.ImagingError, match="remove it"):
        imaging.write_fits("out/psf.fits", image.psf, image.grid, image.observation)


@pytest.mark.parametrize("name", ["p.png", "p.pdf", "p.svg", "p.jpg"])
def test_a_picture_replaces_only_one_of_selfcals(gains, name):
    figure = plot_gains(gains, antennas=[1]).figure
    for _ in range(2):
        files.save([figure], name, overwrite=True)
    figure.savefig(name)
    with pytest.raises(UsageError, match="never replaced"):
        files.save([figure], name, overwrite=True)


def test_observations_are_never_replaced(path, tmp_path):
    raw, other = (small_set(tmp_path / name, model=None).metadata.path for name in ("a.uvfits", "b.uvfits"))
    with pytest.raises(UsageError, match="never replaced"):
        selfcal.apply(raw, selfcal.solve(raw, model="point"), out=other, overwrite=True)
    small_set(path, overwrite=True)
    with opened(path / "OBSERVATION", write=True) as table:
        table.putcol("TELESCOPE_NAME", ["EVLA"])
    with pytest.raises(UsageError, match="never replaced"):
        small_set(path, overwrite=True)


def test_a_calibrated_uvfits_file_keeps_its_lines_however_full_its_header(tmp_path):
    raw = small_set(tmp_path / "a.uvfits", model=None, channels=128).metadata.path
    lines = {(0, 0): [*range(0, 100, 2), 101, 102]}
    with UvfitsWriter(raw, tmp_path / "b.uvfits", lines):
        pass
    assert Uvfits(tmp_path / "b.uvfits").line_channels() == lines
    with fits.open(raw) as one, fits.open(tmp_path / "b.uvfits") as other:
        assert np.array_equal(one[0].data.data, other[0].data.data)
        assert [each.name for each in one] == [each.name for each in other]


def test_a_run_replaces_only_what_the_same_run_wrote(path, gains):
    selfcal.run(path, "out", **QUICK)
    selfcal.write_gains(gains, "out/gains.bandpass.tbl")
    selfcal.run(path, "out", **QUICK)
    with pytest.raises(UsageError, match="input"):
        selfcal.run(path, "out", gaintable="out/gains.tbl", overwrite=True, **QUICK)
    selfcal.write_gains(gains, "out/gains.h5", overwrite=True)
    with pytest.raises(UsageError, match=r"gains\.h5.*--overwrite"):
        selfcal.run(path, "out", **QUICK)
    selfcal.run(path, "out", gaintable="out/gains.bandpass.tbl", overwrite=True, **QUICK)
    assert Path("out/gains.bandpass.tbl/table.dat").exists()


def test_paths_mean_what_they_mean_in_the_shell(path, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    (home / "night").mkdir(parents=True)
    small_set(home / "a.ms", integrations=3)
    Path("link").symlink_to(home / "night")
    selfcal.solve("link/../a.ms", out="~/g.tbl")
    assert len(selfcal.read_gains("link/../g.tbl").solutions[0].time) == 3
    selfcal.image("~/a.ms", gaintable="~/g.tbl", size=32, out="~/first")
    selfcal.image("~/a.ms", gaintable="~/g.tbl", size=32, mask="~/first/model.fits", out="link/../second")
    selfcal.apply("~/a.ms", "~/g.tbl")
    assert sorted(each.name for each in home.iterdir()) == ["a.ms", "first", "g.tbl", "night", "second"]
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.ms", "home", "link"]
    assert get(home / "a.ms", "CORRECTED_DATA").any()


@pytest.mark.parametrize("suffix", [".ms", ".uvfits"])
def test_results_do_not_show_the_home_folder(tmp_path, monkeypatch, suffix):
    monkeypatch.setenv("HOME", str(home := tmp_path / "jansky"))
    data = small_set(home / f"a{suffix}", phases="gentle", model=None).metadata.path
    selfcal.solve(data, model="point", out=home / "g.tbl")
    selfcal.image(data, gaintable=home / "g.tbl", size=32, out=home / "first")
    model = Path(shutil.copy(home / "first" / "model.fits", home))
    selfcal.run(data, home / "out", gaintable=home / "g.tbl", model=model, mask=model, **QUICK)
    assert not [each for each in home.rglob("*") if each.is_file() and b"jansky" in each.read_bytes()]
    assert json.loads((home / "out" / "summary.json").read_text())["files"][0]["path"] == f"~/a{suffix}"
