import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from selfcal import DataError, UsageError, closure_phases, find_minima, solve_phases
from tests.phase import reference as ref


def random_problem(rng, antennas):
    """A connected graph, complete half of the time, with weights from even to very uneven."""
    first, second = np.triu_indices(antennas, 1)
    keep = (second == first + 1) | (rng.random(first.size) < rng.choice([0.6, 1]))
    return first[keep], second[keep], ref.random_coherence(rng, keep.sum(), spread=rng.choice([0.1, 1, 3]))


@pytest.mark.parametrize(
    ("antennas", "problems"),
    [(3, 10), (4, 20), (5, 10), (6, 5), *(pytest.param(n, 400, marks=pytest.mark.study) for n in (4, 5, 6))],
)
def test_minima_equal_brute_force(antennas, problems):
    rng = np.random.default_rng(antennas)
    for _ in range(problems):
        problem = random_problem(rng, antennas)
        exact, bound = ref.all_arc_minima(*problem), rng.uniform(1.5, 3)
        below = exact[abs(exact).max(axis=1) < bound]
        for options, expected in (({}, exact), ({"count": 3}, exact[:3]), ({"max_residual": bound}, below)):
            minima = find_minima(*problem, **options)
            assert minima.complete
            assert_allclose(np.reshape([item.residuals for item in minima], (-1, exact.shape[1])), expected, atol=1e-6)


def test_each_minimum_is_consistent():
    rng = np.random.default_rng(0)
    for _ in range(10):
        problem = random_problem(rng, 5)
        closures, minima = closure_phases(*problem), find_minima(*problem)
        assert_array_equal(minima.closure_baselines, closures.baselines)
        for number, item in enumerate(minima):
            assert_allclose(closures.matrix @ item.residuals, closures.phases - 2 * np.pi * item.ambiguity, atol=1e-9)
            assert item.arc_cost == pytest.approx(ref.arc_cost(*problem, item.phases))
            assert item.chord_cost == pytest.approx(ref.chord_cost(*problem, item.phases))
            assert item.refined_chord_cost == pytest.approx(ref.chord_cost(*problem, item.refined_phases))
            assert minima.solution.cost - 1e-12 <= item.refined_chord_cost <= item.chord_cost + 1e-12
            assert item.linked == (item.returns_to == number)


def test_minima_of_separate_groups_multiply():
    (first, second, one), other = ref.published(1), ref.published(2)[2]
    minima = find_minima(np.r_[first, first + 5], np.r_[second, second + 5], np.r_[one, other])
    apart = [[item.arc_cost for item in find_minima(first, second, values)] for values in (one, other)]
    assert minima.complete
    assert_allclose([item.arc_cost for item in minima], np.sort(np.add.outer(*apart).ravel()) / 2)
    assert sum(item.linked for item in minima) == 2


def test_a_tree_has_one_minimum():
    (only,) = minima = find_minima([0, 1], [1, 2], [1j, -1j])
    assert minima.complete and only.linked
    assert_allclose(only.phases, [0, -np.pi / 2, 0], atol=1e-12)


def test_a_search_cut_short_says_so_and_keeps_the_best():
    problem = *np.triu_indices(6, 1), ref.random_coherence(np.random.default_rng(1), 15)
    short = find_minima(*problem, budget=50)
    assert not short.complete
    assert short[0].arc_cost == pytest.approx(find_minima(*problem, count=1)[0].arc_cost)


def test_512_antennas_need_no_matrix_of_closure_size():
    graph = np.triu_indices(512, 1)
    (coherence,), (truth,) = ref.observe(np.random.default_rng(2), *graph, 1, 0.5)
    find_minima(*ref.published(2))  # loads the kernels
    tracemalloc.start()  # sees numba's arrays too
    solution, minima = solve_phases(*graph, coherence), find_minima(*graph, coherence, count=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # closures by antennas would take 534 MB
    assert solution.certified and not minima.complete
    assert minima[0].refined_chord_cost == pytest.approx(solution.cost)
    assert np.degrees(ref.phase_errors(solution.phases, truth).std()) == pytest.approx(1.27, rel=0.1)


def test_the_bound_may_be_a_quantity():
    assert len(find_minima(*ref.published(2), max_residual=100 * u.deg)) == 1
    assert len(find_minima(*ref.published(2), max_residual=10 * u.deg)) == 0


@pytest.mark.parametrize("options", [{"count": 0}, {"count": 1.5}, {"budget": 0}, {"max_residual": 90}])
def test_bad_options_are_refused(options):
    with pytest.raises(UsageError, match=next(iter(options))):
        find_minima(*ref.published(1), **options)


def test_a_half_turn_on_a_negligible_baseline_gives_two_minima():
    minima = find_minima([0, 0, 1], [1, 2, 2], [1, 1, -1e-15])
    assert_allclose(sorted(item.residuals[2] for item in minima), [-np.pi, np.pi])


def test_too_many_antennas_are_refused():
    ring = np.arange(5000)
    with pytest.raises(DataError, match="at most 1024 antennas"):
        find_minima(ring, np.roll(ring, 1), np.ones(5000))
