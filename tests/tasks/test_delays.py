"""Solving, storing, applying and plotting delays, TECs and rates."""

import h5py
import numpy as np
import pytest

import selfcal
from selfcal.errors import DataError, UsageError
from selfcal.report import gain_tracks, plot_gains
from tests.io.test_gain_files import foreign_h5parm
from tests.sets import get, opened
from tests.sloping import BAND, each_antenna, sloping_set

DELAY, TEC, RATE, PHASE = (each_antenna(size, seed) for seed, size in enumerate((2.5e-8, 5.0, 1e-11, 3.0)))
TWO = (BAND, BAND[::-1] + 4e8)


def delayed(frequency, _):
    return PHASE + 2 * np.pi * DELAY * frequency


def everything(frequency, seconds):
    return delayed(frequency, seconds) - 8.44797245e9 * TEC / frequency + 2 * np.pi * RATE * frequency * seconds


def relative(values):
    return (values - values[:, :1]).ravel()


def error_after(path, tables):
    selfcal.apply(path, tables)
    return np.abs(get(path, "CORRECTED_DATA") - 1).max()


@pytest.mark.parametrize("name", ["k.tbl", "k.h5"])
@pytest.mark.parametrize("combine", [None, "spw"])
def test_delays_and_then_phases_calibrate_the_data(tmp_path, name, combine):
    path = sloping_set(tmp_path / "a.ms", delayed, windows=TWO)
    options = {"model": "point", "solint": "scan", "combine": combine, "refant": 0}
    solved = selfcal.solve(path, gaintype="K", out=tmp_path / name, **options)
    stored = selfcal.read_gains(tmp_path / name)
    assert stored.kind == solved.kind == "K"
    for part, window in zip(stored.solutions, TWO, strict=True):
        assert part.frequency == pytest.approx(window.mean())
        assert (np.abs(part.delay - relative(DELAY)[:, None]) <= 4 * part.delay_error + 2e-15).all()
        assert 0 < part.delay_error.max() < 1e-11
    assert ("wraps" in stored.settings) == bool(combine)
    phases = selfcal.solve(path, gaintable=tmp_path / name, **options)
    assert error_after(path, [tmp_path / name, phases]) < 0.06


@pytest.mark.parametrize("name", ["all.tbl", "all.h5"])
def test_one_table_holds_delays_tecs_rates_and_phases(tmp_path, name):
    path = sloping_set(tmp_path / "a.ms", everything, windows=TWO)
    options = {"model": "point", "solint": "inf", "combine": "spw", "refant": 0}
    gains = selfcal.solve(path, gaintype="t+rate+tec+k", out=tmp_path / name, **options)
    assert gains.settings["gaintype"] == "K+TEC+rate+T"
    np.testing.assert_allclose(gains.solutions[1].tec[0].ravel(), relative(TEC), atol=0.1)
    np.testing.assert_allclose(gains.solutions[1].rate[0].ravel(), relative(RATE), atol=2e-14)
    assert error_after(path, tmp_path / name) < 0.06
    assert gain_tracks.contents(gains) == ["phase", "delay", "tec", "rate", "margin"]
    assert plot_gains(gains, quantity="tec", antennas=1).get_ylabel() == "TEC (TECU)"


def test_an_h5parm_means_what_losoto_takes_it_to(tmp_path):
    path = sloping_set(tmp_path / "a.ms", lambda frequency, _: everything(frequency, 0), windows=TWO)
    selfcal.solve(path, model="point", gaintype="K+TEC+T", combine="spw", solint="inf", refant=0, out=tmp_path / "g.h5")
    with h5py.File(tmp_path / "g.h5") as file:
        assert file["sol000/clock000/val"].attrs["AXES"] == b"time,ant,dir"
        clock, tec, phase = (file[f"sol000/{name}000/val"][0] for name in ("clock", "tec", "phase"))
    total = phase[0] + 2 * np.pi * clock * BAND - 8.44797245e9 * tec / BAND
    true = everything(BAND, 0)[0]
    assert np.abs(np.exp(1j * total) - np.exp(1j * (true - true[0]))).max() < 0.01
    with pytest.raises(UsageError, match="knows no channels"):
        selfcal.write_gains(selfcal.read_gains(tmp_path / "g.h5"), tmp_path / "g.tbl")


@pytest.mark.parametrize("clock", ["clock", "delay"])
def test_another_program_s_clock_tec_and_phase_are_applied(tmp_path, clock):
    path = sloping_set(tmp_path / "a.ms", lambda frequency, _: everything(frequency, 0))
    axes = {"time": [get(path, "TIME").mean()], "ant": [f"A{number:03}".encode() for number in range(7)]}
    tables = {
        title: (title, values[..., 0], axes) for title, values in ((clock, DELAY), ("tec", TEC), ("phase", PHASE))
    }
    assert error_after(path, foreign_h5parm(tmp_path / "theirs.h5", **tables)) < 0.06


def test_a_real_k_table_is_read_and_written_back(real, tmp_path):
    original = real("caltables/sma_delay.kcal")
    selfcal.write_gains(gains := selfcal.read_gains(original), tmp_path / "back.tbl")
    assert gain_tracks.contents(gains) == ["delay"]
    with opened(original) as theirs, opened(tmp_path / "back.tbl") as ours:
        one, other = (table.sort("SPECTRAL_WINDOW_ID, TIME, ANTENNA1") for table in (theirs, ours))
        good = ~one.getcol("FLAG")
        assert ours.info()["subType"] == "K Jones"
        np.testing.assert_array_equal(other.getcol("FLAG"), ~good)
        np.testing.assert_array_equal(other.getcol("FPARAM")[good], one.getcol("FPARAM")[good])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"gaintype": "K+G+T"}, UsageError, "both G and T"),
        ({"gaintype": "K", "solint": "inf,4ch"}, UsageError, "width"),
        ({"gaintype": "K", "mode": "both"}, UsageError, r"K\+G"),
        ({"gaintype": "rate"}, UsageError, "several integrations"),
        ({"gaintype": "rate", "solint": "5s"}, DataError, "several integrations"),
        ({"gaintype": "K"}, DataError, "--combine spw"),
    ],
)
def test_what_cannot_be_fitted_is_refused(tmp_path, options, error, words):
    path = sloping_set(tmp_path / "a.ms", delayed, windows=BAND[:3, None])
    with pytest.raises(error, match=words):
        selfcal.solve(path, model="point", **options)


def test_delays_fitted_to_noise_are_called_weak(tmp_path, caplog):
    selfcal.solve(sloping_set(tmp_path / "a.ms", delayed, rms=1e3), model="point", gaintype="K", solint="scan")
    assert "no evidence of signal" in caplog.text
