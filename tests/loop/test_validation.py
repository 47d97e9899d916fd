"""Cross-validation, and that what it validates is what is applied."""

import numpy as np
import pytest

import selfcal
from selfcal.gains.terms import Chain
from selfcal.loop.choice import Chooser
from selfcal.loop.options import LoopOptions
from selfcal.simulate import Source, measurement_set
from selfcal.sky.components import point
from tests.loop.summing import AMPLITUDES, PHASES, validation
from tests.sets import get, put

SIMULATION = {"antennas": 9, "integrations": 12, "channels": 2, "sources": (Source(1.0), Source(0.4, "5beam", "2beam"))}
UNSCREENED = {}
NONE_HELD = np.zeros(0, dtype=int)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return measurement_set(tmp_path_factory.mktemp("clean") / "data.ms", **SIMULATION, amplitude_error=0.1)


@pytest.fixture(scope="module")
def poor(tmp_path_factory):
    """So noisy that solutions have rivals, and with one wild baseline."""
    truth = measurement_set(tmp_path_factory.mktemp("poor") / "data.ms", **SIMULATION, noise=4.0, phases="uniform")
    first, second, data = get(truth.metadata.path, "ANTENNA1", "ANTENNA2", "DATA")
    put(truth.metadata.path, DATA=data + 20 * ((first == 0) & (second == 1))[:, None, None])
    return truth


@pytest.mark.parametrize(
    "option",
    [{"method": "truncated"}, {"minsnr": 2.0}, {"ambiguous": "flag"}, {"ambiguous": "drop"}, {"robust": True}],
    ids=str,
)
def test_a_trial_on_all_baselines_gives_the_gains_that_run_applies_and_that_solve_finds(poor, tmp_path, option):
    path = poor.metadata.path

    def trial(**options):
        with validation(path, poor.sky, refant="2", **options) as trials:
            return trials.trial(PHASES, NONE_HELD).table(poor.metadata).solutions[0]

    tried, plain = trial(**option), trial()
    assert not (np.allclose(tried.gain, plain.gain) and np.array_equal(tried.flag, plain.flag)), (
        "the option must matter"
    )
    same = {"model": poor.sky, "refant": "2", "gaintype": "T", "minsnr": 0} | option
    fixed = {"schedule": "int", "accept": "always", "uvcut": "none", "size": 32, "out_column": "TRIED"}
    applied = selfcal.run(path, tmp_path / "out", **same, **fixed, **UNSCREENED).gains.solutions[0]
    selfcal.restore(path)
    solved = selfcal.solve(path, **same).solutions[0]
    np.testing.assert_array_equal(applied.flag, tried.flag)
    np.testing.assert_array_equal(applied.gain, tried.gain)
    np.testing.assert_allclose(np.where(solved.flag, 0, solved.gain), np.where(tried.flag, 0, tried.gain), atol=1e-5)


def test_every_baseline_is_held_back_once_and_no_antenna_loses_many(clean):
    with validation(clean.metadata.path, clean.sky) as trials:
        graph = trials.data.cells.graph
    assert sorted(np.concatenate(trials.folds)) == list(range(36))
    for held in trials.folds:
        assert np.bincount(np.concatenate([graph.antenna1[held], graph.antenna2[held]])).max() == 1


def test_a_trial_never_sees_the_baselines_that_it_holds_back(clean):
    with validation(clean.metadata.path, clean.sky) as trials, validation(clean.metadata.path, clean.sky) as spoilt:
        held, cells = trials.folds[0], trials.data.sums.intervals
        spoilt.data.sums.coherence[..., held] *= -50
        one, other = (each.trial(AMPLITUDES, held).evaluate(cells).gain for each in (trials, spoilt))
    np.testing.assert_array_equal(one, other)


def test_the_score_is_the_misfit_of_the_visibilities(clean):
    path = clean.metadata.path
    with validation(path, clean.sky) as trials:
        score, cells = trials.score(AMPLITUDES), trials.data.sums.intervals
        gains = [trials.trial(AMPLITUDES, held).evaluate(cells).gain[:, 0, 0] for held in trials.folds]
    data, weight, uvw = get(path, "DATA", "WEIGHT", "UVW")
    predicted = clean.sky.predict(uvw, clean.metadata.windows[0].frequency, clean.metadata.fields[0]).reshape(12, 36, 2)
    first, second = np.triu_indices(9, 1)
    for held, gain in zip(trials.folds, gains, strict=True):
        predicted[:, held] *= (gain[:, first[held]] * gain[:, second[held]].conj())[..., None]
    left = data - score.scale * predicted.reshape(-1, 2, 1)
    assert score.misfit == pytest.approx(np.sum(weight[:, None] * np.abs(left) ** 2), rel=1e-4)


def test_noise_that_a_solve_turns_into_the_model_is_not_detected(tmp_path):
    noise = measurement_set(tmp_path / "data.ms", **SIMULATION | {"sources": (), "integrations": 60})
    with validation(noise.metadata.path, point(1.0)) as trials:
        sums, graph = trials.data.sums, trials.data.cells.graph
        fitted = sums.coherence * trials.solve(PHASES).evaluate(sums.intervals).products(graph).conj()
        assert fitted.real.sum() > 15 * np.sqrt(np.sum(fitted.real**2))
        assert trials.detection(trials.score(PHASES)) < 3


def test_the_scale_of_the_weights_changes_no_significance(clean, tmp_path):
    other = measurement_set(tmp_path / "data.ms", **SIMULATION, amplitude_error=0.1).metadata.path
    put(other, WEIGHT=1e6 * get(other, "WEIGHT"))
    found = []
    for path in clean.metadata.path, other:
        with validation(path, clean.sky) as trials:
            found.append(trials.advantage(trials.score(AMPLITUDES), trials.score(PHASES)))
    assert found[0] > 10
    assert found[1] == pytest.approx(found[0], rel=1e-3)


def test_no_phases_beat_a_free_phase_in_each_cell(clean):
    with validation(clean.metadata.path, point()) as trials:
        bound, score = trials.with_free_phases(), trials.score(PHASES)
    assert 0 < bound.misfit < score.misfit
    assert bound.scale >= score.scale


def test_a_search_is_repeated_only_for_a_model_that_has_changed(clean):
    def trials_needed(model, last):
        with validation(clean.metadata.path, model) as trials:
            chooser.append(chooser[-1] if chooser else Chooser(trials.data.cells, LoopOptions(), 12))
            return chooser[-1].choose(trials, LoopOptions().step(amplitudes=False), last), len(trials._scores)

    chooser = []
    chain, _ = trials_needed(point(), Chain())
    assert trials_needed(point(), chain) == (chain, 1)
    assert trials_needed(clean.sky, chain)[1] > 1
