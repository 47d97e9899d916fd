"""Is a proof ever false, and does the verdict predict wrong solutions? Run with ``-m study -s`` for the full tables."""

import numpy as np
import pytest

from selfcal import Verdict, solve_phases
from tests.phase import reference as ref

WRONG = np.radians(45)  # rms phase error
JUDGED = Verdict.CLEAR, Verdict.AMBIGUOUS, Verdict.UNPROVEN


@pytest.mark.parametrize("problems", [100, pytest.param(2000, marks=pytest.mark.study)])
def test_a_hundred_starts_do_no_better(problems):
    rng, beaten = np.random.default_rng(problems), 0
    for antennas in range(4, 9):
        graph = np.triu_indices(antennas, 1)
        coherence = ref.random_coherence(rng, (problems, graph[0].size))
        solution = solve_phases(*graph, coherence)
        best = ref.many_starts(*graph, coherence, rng)[0].min(axis=1)
        lower = best < solution.cost - 1e-9
        assert np.median(best - solution.cost) < 1e-9  # the search is a fair opponent
        assert not (lower & solution.certified).any()
        assert (best >= solution.cost - solution.gap - 1e-9).all()
        beaten += lower.sum()
        print(
            f"{antennas} antennas: {problems} problems, {solution.certified.mean():.1%} certified, {lower.sum()} beaten"
        )
    assert beaten <= 0.003 * 5 * problems


def wrong_sky(rng, first, second, problems):
    """A point with two companions of 0.8 and 0.5 times its flux, many beams away, that the model lacks."""
    return 1 + sum(flux * ref.observe(rng, first, second, problems, 0)[0] for flux in (0.8, 0.5))


CASES = {
    "6 antennas, SNR 1": (np.triu_indices(6, 1), 1.0, False),
    "10 antennas, SNR 0.7": (np.triu_indices(10, 1), 1 / 0.7, False),
    "16 on a ring, two neighbours a side, SNR 1.6": (ref.ring(16, 2), 1 / 1.6, False),
    "8 antennas, SNR 10, wrong model": (np.triu_indices(8, 1), 0.1, True),
}
#: The slow cases are also those that give every verdict often, so they need fewer problems.
QUICK = dict(zip(CASES, (2000, 400, 600, 2500), strict=True))


@pytest.mark.parametrize(
    ("case", "problems"), [*QUICK.items(), *(pytest.param(case, 20_000, marks=pytest.mark.study) for case in CASES)]
)
def test_the_verdict_predicts_wrong_solutions(case, problems):
    """All the problems of a case have the same noise, so the verdict knows more than the signal-to-noise ratio."""
    rng, (graph, noise, resolved) = np.random.default_rng(problems), CASES[case]
    coherence, truth = ref.observe(rng, *graph, problems, noise, wrong_sky(rng, *graph, problems) if resolved else 1)
    solution = solve_phases(*graph, coherence, noise_variance=noise**2)
    wrong = np.sqrt(np.mean(ref.phase_errors(solution.phases, truth) ** 2, axis=1)) > WRONG
    clear, ambiguous, unproven = rates = [wrong[solution.verdict == verdict].mean() for verdict in JUDGED]
    shares = [np.mean(solution.verdict == verdict) for verdict in JUDGED]
    print(
        case,
        *(f"{v.label}: {r:.0%} wrong of {s:.1%}" for v, r, s in zip(JUDGED, rates, shares, strict=True)),
        sep=" | ",
    )
    assert min(ambiguous, unproven) > 2 * clear
