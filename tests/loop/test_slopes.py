"""The choice of how phases vary, by cross-validation against the true model."""

from dataclasses import replace

import numpy as np
import pytest

import selfcal
from selfcal.gains.terms import Chain
from selfcal.loop.choice import Chooser
from selfcal.loop.decorrelation import coherent_channels
from selfcal.loop.options import LoopOptions
from selfcal.loop.summed import SummedData, finest_cells
from selfcal.loop.validation import CrossValidation
from selfcal.sky.components import point
from selfcal.workspace.workspace import Workspace
from tests.loop.summing import validation
from tests.scenes.arrays import Schedule
from tests.sets import get
from tests.sloping import each_antenna, sloping_set

LIMIT = 10**6
WIDE = 1.0e9 + 40e6 * np.arange(16)
FAST, OTHER, THIRD = (each_antenna(1, seed, times=12) for seed in range(3))
STEADY, RIPPLE = each_antenna(1, 3), np.random.default_rng(4).uniform(-1, 1, (7, 16))


def delay(frequency, size):
    return 2 * np.pi * 2e-9 * size * frequency


def tec(frequency, size):
    return -8.448e9 * 3 * size / frequency


def chosen(path, last=Chain(), **given):  # noqa: B008
    """Give the chain, and every chain that was tried."""
    options = LoopOptions(**given)
    with Workspace(path) as workspace:
        cells = finest_cells(workspace, options.width, 1, LIMIT)
        trials = CrossValidation(SummedData(workspace, cells, point(1.0), options.solver, LIMIT))
        chain = Chooser(cells, options, len(cells.time)).choose(trials, options.step(amplitudes=False), last)
    return chain, list(trials._scores)


def described(chain):
    return [f"{term.kind} {term.solint}" for term in chain.terms]


@pytest.mark.parametrize(
    ("phase", "expected"),
    [
        pytest.param(lambda f, _: delay(f, FAST), ["pure delay int", "phase int"], marks=pytest.mark.study),
        (lambda f, _: tec(f, FAST), ["pure tec int", "phase int"]),
        (lambda f, _: 3 * OTHER + delay(f, FAST), ["delay int", "phase int"]),
        pytest.param(lambda f, _: 3 * OTHER + tec(f, FAST), ["tec int", "phase int"], marks=pytest.mark.study),
        pytest.param(
            lambda f, _: delay(f, FAST) + tec(f, OTHER), ["delay+tec int", "phase int"], marks=pytest.mark.study
        ),
        (lambda f, _: 3 * FAST + 0.3 * delay(f, STEADY), ["phase int", "delay inf"]),
        pytest.param(
            lambda f, _: 0.4 * FAST + 3 * delay(f, STEADY), ["delay inf", "phase int"], marks=pytest.mark.study
        ),
        (lambda f, _: 3 * FAST + RIPPLE, ["phase int", "bandpass inf,1ch"]),
        pytest.param(
            lambda f, _: 3 * FAST + OTHER * RIPPLE[:, ::4].repeat(4, axis=1) * 2,
            ["phase int,4ch"],
            marks=pytest.mark.study,
        ),
    ],
)
def test_the_true_terms_are_chosen_and_kept(tmp_path, phase, expected):
    path = sloping_set(tmp_path / "a.ms", phase, windows=[WIDE], rms=2e-3)
    chain, _ = chosen(path)
    assert described(chain) == expected
    assert chosen(path, chain)[0] == chain


def test_once_free_phases_are_allowed_the_slopes_that_failed_are_not_tried_again(tmp_path):
    path = sloping_set(tmp_path / "a.ms", lambda f, _: 3 * FAST + RIPPLE + RIPPLE[:, ::-1], windows=[WIDE], rms=2e-3)
    step = LoopOptions().step(amplitudes=False)
    with validation(path, point(1.0)) as trials:
        chooser = Chooser(trials.data.cells, LoopOptions(), 12)
        flat = chooser.choose(trials, replace(step, free=False), Chain())
        chain = chooser.choose(again := CrossValidation(trials.data), step, flat)
    afresh, tried = chosen(path, flat)
    assert described(flat) == ["phase int"]
    assert described(chain) == described(afresh) == ["phase int", "bandpass inf,1ch"]
    assert len(again._scores) < len(tried)


def test_one_delay_serves_all_windows(tmp_path):
    path = sloping_set(tmp_path / "a.ms", lambda f, _: delay(f, 0.1 * FAST), windows=WIDE.reshape(4, 4), rms=2e-3)
    assert str(chosen(path)[0].find("pure delay")) == "int, T, spw combined"


def test_errors_of_amplitude_do_not_hide_a_slight_delay(tmp_path):
    def phase(frequency, _):
        return 0.5 * FAST * frequency / 1e9 + 0.07j * OTHER

    assert chosen(sloping_set(tmp_path / "a.ms", phase, windows=[1e9 + 1e7 * np.arange(4)]))[0].find("pure delay")


def test_flat_phases_are_spared_the_trials_and_the_user_can_ask(tmp_path):
    path = sloping_set(tmp_path / "a.ms", lambda *_: 3 * FAST, windows=[WIDE], rms=2e-3)
    chain, tried = chosen(path)
    assert described(chain) == ["phase int"]
    assert {term.kind for each in tried for term in each.terms} <= {"phase", "offset"}
    assert chosen(path, phase_terms="tec")[0].find("tec")
    sloping = sloping_set(tmp_path / "b.ms", lambda f, _: delay(f, 0.2 * FAST), windows=[WIDE], rms=2e-3)
    assert described(chosen(sloping, phase_terms="constant")[0]) == ["phase int"]
    with pytest.raises(selfcal.UsageError, match="--phase-terms"):
        LoopOptions(phase_terms="delay", solint="int,4ch")


@pytest.mark.study
def test_a_weak_source_with_fast_fringes_gets_rates(tmp_path):
    schedule = Schedule(2, 32, 2.0, 100.0)
    path = sloping_set(
        tmp_path / "a.ms", lambda _, t: 0.3 * STEADY * t, windows=[WIDE[:2] / 40 + 1e9], schedule=schedule, rms=0.02
    )
    chain = chosen(path)[0]
    assert [term.kind for term in chain.terms] == ["rate", "phase"]


def test_channels_are_not_averaged_across_a_delay(tmp_path):
    narrow = 1e9 + 1e6 * np.arange(64)
    for size, expected in ((0, 16), (3, 4), (100, 1)):
        path = sloping_set(tmp_path / f"{size}.ms", lambda f, _, size=size: delay(f, size * STEADY), windows=[narrow])
        with Workspace(path) as workspace:
            assert coherent_channels(workspace, 16) == expected


def test_a_run_calibrates_delays_and_stores_them(tmp_path):
    path = sloping_set(tmp_path / "a.ms", lambda f, _: 3 * OTHER + delay(f, FAST), windows=[WIDE], rms=1e-3)
    result = selfcal.run(path, tmp_path / "out", size=64, model="point", rounds=1)
    corrected = get(path, "CORRECTED_DATA")
    assert np.std(corrected.imag) < 1.02 * get(path, "SIGMA").mean()
    assert any(each["name"] == "Slopes" and each["value"].startswith("delay") for each in result.summary["choices"])
    assert "Delays" in (tmp_path / "out" / "report.html").read_text()
    selfcal.apply(path, tmp_path / "out" / "clock_tec.h5")
    np.testing.assert_allclose(get(path, "CORRECTED_DATA"), corrected, atol=1e-4)
