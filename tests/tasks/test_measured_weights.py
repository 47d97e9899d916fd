"""The weights that `run` measures reach other programs, and the user's own are never lost."""

import itertools
import shutil
from contextlib import closing

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

import selfcal
from selfcal.gains.correction import Calibration
from selfcal.io import journal
from selfcal.io.reading import open_dataset
from selfcal.tasks.correcting import write_corrected
from selfcal.visibilities import Columns
from selfcal.workspace.screen import Screen
from selfcal.workspace.workspace import Workspace
from tests.quality.small import BAND, GRID, SIGMA, observe
from tests.scenes import troubles
from tests.scenes.score import score
from tests.sets import column_names, copy, get, opened, put, small_set
from tests.tasks.test_casa_sets import partitioned

SPECTRUM = "WEIGHT_SPECTRUM"
CHANNELS = np.array([1, 0.01, 1, 0.25], np.float32)
ANTENNAS = np.array([[1, 1, 0.1, 1, 1, 1, 1]], np.float32)
BY_ANTENNA = Screen(times=np.zeros(1), antenna_weights=ANTENNAS)
NOISY = Screen(channel_weights={(0, 0): CHANNELS}, times=np.zeros(1), antenna_weights=ANTENNAS)


@pytest.fixture
def path(tmp_path):
    path = small_set(tmp_path / "a.ms", amplitude_error=0.2).metadata.path
    put(path, WEIGHT=np.random.default_rng(0).uniform(1, 2, (126, 4)).astype("f4"))
    return path


@pytest.fixture
def gains(path):
    return selfcal.solve(path, mode="phase")


def deliver(path, gains, screen=NOISY, output="CORRECTED_DATA", field=0):
    """Write as `run` does once it has measured these factors."""
    with Workspace(path, screened=False) as workspace:
        calibration = Calibration([gains], workspace.metadata)
        write_corrected(workspace, calibration, [output], screen=Screen(), lines={}, measured={field: screen})


def factors(path):
    first, second = get(path, "ANTENNA1", "ANTENNA2")
    return (ANTENNAS[0, first] * ANTENNAS[0, second])[:, None, None] * CHANNELS[:, None]


def weights_read(path, column):
    with closing(open_dataset(path)) as data:
        return data.read(next(data.index(0, data.row_count)), Columns(column)).weight.copy()


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def with_empty_spectrum(path):
    with opened(path, write=True) as table:
        table.addcols(tables.makearrcoldesc(SPECTRUM, 0.0, ndim=2, valuetype="float"))


def has_spectrum(path):
    with opened(path) as table:
        return SPECTRUM in table.colnames() and table.iscelldefined(SPECTRUM, 0)


@pytest.mark.parametrize("kind", ["plain", "empty spectrum", "concatenation", "selection"])
def test_a_set_without_a_spectrum_is_lent_one(path, gains, kind):
    if kind == "empty spectrum":
        with_empty_spectrum(path)
    if kind == "concatenation":
        path = partitioned(path)[0]
    if kind == "selection":
        with opened(path) as table:
            table.query("ANTENNA1!=1", str(path := path.with_name("view.ms"))).close()
    original = get(path, "WEIGHT")[:, None]
    expected = original * factors(path)
    for _ in range(2):
        for _ in range(2):
            deliver(path, gains)
            assert_close(get(path, SPECTRUM), expected)
            assert_close(get(path, "WEIGHT"), expected.mean(axis=1))
            np.testing.assert_array_equal(weights_read(path, "DATA"), original, strict=True)
        assert selfcal.restore(path)[0]["weights_restored"]
        np.testing.assert_array_equal(get(path, "WEIGHT"), original[:, 0])
        assert not has_spectrum(path)
        assert (SPECTRUM in column_names(path)) == (kind == "empty spectrum")
        assert_close(weights_read(path, "CORRECTED_DATA"), expected)


def test_the_users_spectrum_takes_the_factors_with_those_of_the_gains(path):
    own = np.random.default_rng(1).uniform(1, 2, (126, 4, 4)).astype("f4")
    put(path, WEIGHT_SPECTRUM=own)
    gains, applied = selfcal.solve(path, mode="both"), copy(path, "applied.ms")
    selfcal.apply(applied, gains)
    for _ in range(2):
        deliver(path, gains)
        assert_close(get(path, SPECTRUM), get(applied, SPECTRUM) * factors(path))
    selfcal.restore(path)
    np.testing.assert_array_equal(get(path, SPECTRUM), own)


def test_factors_of_whole_rows_need_no_spectrum(path, gains):
    original = get(path, "WEIGHT")
    deliver(path, gains, BY_ANTENNA)
    assert_close(get(path, "WEIGHT"), original * factors(path)[:, 0])
    assert SPECTRUM not in column_names(path)


@pytest.mark.parametrize(("screen", "field"), [(NOISY, 1), (Screen(channel_weights={(1, 0): CHANNELS}), 0)])
def test_the_factors_of_another_field_or_set_change_nothing(path, gains, screen, field):
    original = get(path, "WEIGHT")
    deliver(path, gains, screen, field=field)
    np.testing.assert_array_equal(get(path, "WEIGHT"), original)
    assert not [name for name in column_names(path) if "SPECTR" in name or "SAVED" in name]


@pytest.mark.parametrize("name", ["WEIGHT", SPECTRUM])
def test_an_edit_of_the_weights_is_kept(path, gains, name):
    original = get(path, "WEIGHT")[:, None]
    edit = np.where(get(path, "ANTENNA1") == 1, 0.5, 1).astype("f4")[:, None, None]
    deliver(path, gains)
    put(path, **{name: get(path, name) * (edit if name == SPECTRUM else edit[:, 0])})
    deliver(path, gains)
    assert_close(get(path, SPECTRUM), original * edit * factors(path))
    selfcal.restore(path)
    assert has_spectrum(path) == (name == SPECTRUM)
    assert_close(get(path, name), (original * edit).repeat(4, axis=1) if name == SPECTRUM else (original * edit)[:, 0])


def test_a_later_apply_replaces_the_factors_and_says_so(path, gains, caplog):
    original = get(path, "WEIGHT")
    deliver(path, gains)
    selfcal.apply(path, gains)
    assert "lose the weights that `run` measured" in caplog.text
    np.testing.assert_array_equal(get(path, SPECTRUM), original[:, None].repeat(4, axis=1))
    np.testing.assert_array_equal(get(path, "WEIGHT"), original)


class CutShortError(Exception):
    pass


@pytest.mark.parametrize("task", ["run", "restore"])
@pytest.mark.parametrize(
    ("kind", "step"),
    [("plain", 5), *(pytest.param(each, 1, marks=pytest.mark.study) for each in ("plain", "empty", "concatenation"))],
)
def test_a_write_that_is_cut_short_can_be_restored_or_repeated(path, gains, monkeypatch, task, kind, step):
    if kind == "empty":
        with_empty_spectrum(path)
    original, flush = get(path, "WEIGHT"), journal.flush
    expected = original[:, None] * factors(path)
    for moment in itertools.count(0, step):
        for restoring in (True, False):
            (folder := path.with_name("cut")).mkdir()
            data = shutil.copytree(path, folder / "a.ms")
            data = partitioned(data)[0] if kind == "concatenation" else data
            if task == "restore":
                deliver(data, gains)
            count = itertools.count()

            def failing(table, count=count, moment=moment):
                if next(count) == moment:
                    raise CutShortError
                flush(table)

            with monkeypatch.context() as patch:
                patch.setattr(journal, "flush", failing)
                try:
                    deliver(data, gains) if task == "run" else selfcal.restore(data)
                except CutShortError:
                    pass
                else:
                    assert moment > 5
                    return
            np.testing.assert_array_equal(weights_read(data, "DATA"), original[:, None], strict=True)
            if not restoring:
                deliver(data, gains)
                assert_close(get(data, SPECTRUM), expected)
            selfcal.restore(data)
            np.testing.assert_array_equal(get(data, "WEIGHT"), original)
            assert not has_spectrum(data)
            shutil.rmtree(folder)


def test_a_uvfits_copy_has_the_factors(tmp_path):
    small_set(path := tmp_path / "a.uvfits", model=None)
    deliver(path, selfcal.solve(path, model="point", mode="phase"), output=str(out := tmp_path / "b.uvfits"))
    before, after = fits.getdata(path), fits.getdata(out)
    noisy = (np.array(divmod(before.par("BASELINE").astype(int), 256)) == 3).any(axis=0)
    ratio = (after.data[..., 2] / before.data[..., 2]).squeeze()
    assert_close(ratio, np.where(noisy, 0.1, 1)[:, None, None] * CHANNELS[:, None] * np.ones(4))


@pytest.fixture
def noisy(tmp_path):
    """Two channels have 101 times the variance that their weights state."""
    fault = troubles.noisier(np.random.default_rng(2), 10 * SIGMA, band=BAND[[2, 3]])
    return observe(tmp_path / "noisy.ms", faults=(fault,))


def test_run_delivers_the_weights_and_does_so_again_on_a_copy(noisy, tmp_path):
    original = get(noisy, "WEIGHT")
    first = selfcal.run(noisy, tmp_path / "out", mode="phase", **GRID)
    written = get(noisy, "CORRECTED_DATA", "WEIGHT", SPECTRUM)
    ratio = written[2] / original[:, None]
    np.testing.assert_allclose(ratio[:, 2:4], 1 / 101, rtol=0.15)
    np.testing.assert_array_equal(np.delete(ratio, [2, 3], axis=1), 1)
    assert not get(noisy, "FLAG").any()
    assert score([noisy], weighted=True).thermal < 1.15 < 3 < score([noisy]).thermal
    assert first.summary["quality"] == "noise-limited"
    shutil.copytree(noisy.rename(tmp_path / "moved.ms"), noisy, copy_function=shutil.copy)
    second = selfcal.run(noisy, tmp_path / "out", mode="phase", **GRID)
    np.testing.assert_array_equal(second.image.restored, first.image.restored)
    assert all(map(np.array_equal, get(noisy, "CORRECTED_DATA", "WEIGHT", SPECTRUM), written))
    selfcal.restore(noisy)
    np.testing.assert_array_equal(get(noisy, "WEIGHT"), original)
    assert SPECTRUM not in column_names(noisy)


def test_factors_on_other_weights_than_the_sets_own_are_not_written(noisy, tmp_path):
    original = get(noisy, "WEIGHT")
    summary = selfcal.run(noisy, tmp_path / "out", mode="phase", weights="uniform", **GRID).summary
    assert any("measured weights are not written" in each for each in summary["warnings"])
    np.testing.assert_array_equal(get(noisy, "WEIGHT"), original)
    assert SPECTRUM not in column_names(noisy)
