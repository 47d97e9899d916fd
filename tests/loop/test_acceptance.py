"""The rule by which a round is kept."""

from dataclasses import replace

import pytest

from selfcal.loop.acceptance import decide
from selfcal.simulate import Source, measurement_set
from selfcal.sky.components import point
from tests.loop.summing import AMPLITUDES, PHASES, validation

SIMULATION = {
    "antennas": 12,
    "integrations": 20,
    "channels": 2,
    "sources": (Source(1.0), Source(0.2, "5beam", "2beam")),
}


@pytest.fixture
def trials(request, tmp_path):
    """Against the true sky, or a point if there is none."""
    truth = measurement_set(tmp_path / "data.ms", **SIMULATION | getattr(request, "param", {}))
    with validation(truth.metadata.path, truth.sky if truth.sources else point(1.0)) as found:
        yield found


@pytest.mark.parametrize(
    ("trials", "accepted", "words"),
    [({}, True, "fell by"), ({"phases": "none"}, False, "rose by"), ({"sources": ()}, False, "fits noise")],
    indirect=["trials"],
)
def test_a_first_round_must_show_the_model_and_beat_the_input(trials, accepted, words):
    decision = decide(trials, PHASES, 2, None)
    assert decision.accepted == accepted
    assert words in decision.reason


@pytest.mark.parametrize(("trials", "accepted"), [({"amplitude_error": 0.1}, True), ({}, False)], indirect=["trials"])
def test_amplitudes_must_beat_phases_alone(trials, accepted):
    last = decide(trials, PHASES, 2, None).misfit
    assert decide(trials, AMPLITUDES, 2, replace(last, total=2 * last.total)).accepted == accepted


@pytest.mark.parametrize(
    ("fall", "gained", "accepted"), [(-100, 0, False), (20, 0, False), (30, 0, True), (100, 90, False), (100, 60, True)]
)
def test_a_later_round_must_lower_the_chi_square_by_more_than_its_new_parameters_would(trials, fall, gained, accepted):
    same = decide(trials, PHASES, 2, None).misfit
    last = replace(same, total=same.total + fall * trials.score(PHASES).noise)
    assert decide(trials, PHASES, 2 + gained, last).accepted == accepted
