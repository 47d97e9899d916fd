import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from selfcal import DataError, UsageError, Verdict, solve_phases
from selfcal.phase.batch import solve_batch
from selfcal.phase.verdict import METHODS
from tests.phase import reference as ref

TRIANGLE = [0, 0, 1], [1, 2, 2]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("graph", [np.triu_indices(2, 1), np.triu_indices(9, 1), ref.ring(40), ref.ring(64, 3)])
def test_exact_data_give_the_true_phases(method, graph):
    (coherence,), (truth,) = ref.observe(np.random.default_rng(0), *graph, 1, 0)
    solution = solve_phases(*graph, coherence, method=method)
    assert_allclose(ref.wrap(solution.phases - truth + truth[0]), 0, atol=1e-10)
    assert solution.cost < 1e-20
    assert (solution.certified, solution.verdict) == (True, Verdict.CLEAR)
    assert solution.margin == pytest.approx(1)


@pytest.mark.parametrize(
    ("graph", "noise", "degrees"),
    [
        (np.triu_indices(27, 1), 0.2, 2.2),
        (np.triu_indices(27, 1), 1, 11.2),
        (ref.ring(27, 3), 0.2, 5.8),
        (ref.ring(64, 3), 0.2, 8.0),
    ],
)
def test_phase_errors_are_those_of_the_global_minimum(graph, noise, degrees):
    coherence, truth = ref.observe(np.random.default_rng(1), *graph, 400, noise)
    solution = solve_phases(*graph, coherence)
    assert np.degrees(ref.phase_errors(solution.phases, truth).std()) == pytest.approx(degrees, rel=0.05)
    assert solution.certified.mean() >= 0.99


def test_truncation_loses_on_weak_data():
    graph = np.triu_indices(27, 1)
    coherence, truth = ref.observe(np.random.default_rng(2), *graph, 60, 1)
    errors = [ref.phase_errors(solve_phases(*graph, coherence, method=name).phases, truth).std() for name in METHODS]
    assert_allclose(np.degrees(errors[:2]), [11.0, 12.1], rtol=0.05)
    assert errors[2] > 2.5 * errors[0]


@pytest.mark.parametrize("antennas", [3, 5, 8, 20])
def test_figures_match_their_definitions(antennas):
    graph = np.triu_indices(antennas, 1)
    for coherence in ref.random_coherence(np.random.default_rng(antennas), (40, graph[0].size)):
        solution = solve_phases(*graph, coherence)
        matrix, laplacian = ref.certificate_matrices(*graph, coherence, solution.phases)
        least = np.linalg.eigvalsh(matrix)[0]
        assert solution.cost == pytest.approx(ref.chord_cost(*graph, coherence, solution.phases))
        assert_allclose(solution.residuals, ref.residuals(*graph, coherence, solution.phases), atol=1e-12)
        assert solution.margin == pytest.approx(scipy.linalg.eigvalsh(matrix[1:, 1:], laplacian[1:, 1:])[0], abs=1e-6)
        assert solution.certified or least < -1e-9
        gap = 0 if solution.certified else min(-antennas * least, solution.cost)
        assert solution.gap == pytest.approx(gap, rel=1e-3, abs=1e-7)
        if np.isfinite(solution.rival_cost):
            assert solution.rival_cost == pytest.approx(ref.chord_cost(*graph, coherence, solution.rival_phases))


def test_the_gap_of_a_large_problem_is_a_true_bound():
    graph = np.triu_indices(60, 1)
    for coherence in ref.random_coherence(np.random.default_rng(0), (5, graph[0].size)):
        solution = solve_phases(*graph, coherence)
        bound = -60 * np.linalg.eigvalsh(ref.certificate_matrices(*graph, coherence, solution.phases)[0])[0]
        assert solution.verdict is Verdict.UNPROVEN
        assert bound <= solution.gap < 2.5 * bound


@pytest.mark.parametrize("antennas", [3, 4, 5])
def test_arc_method_equals_brute_force(antennas):
    graph = np.triu_indices(antennas, 1)
    for coherence in ref.random_coherence(np.random.default_rng(antennas), (60, graph[0].size)):
        solution = solve_phases(*graph, coherence, method="arc")
        assert solution.certified
        assert_allclose(solution.residuals, ref.all_arc_minima(*graph, coherence)[0], atol=1e-8)


def test_truncated_drops_closures_from_a_quarter_turn():
    first, second, _ = ref.published(1)
    coherence = ref.WEIGHTS * np.exp(1j * np.radians([0, 0, 0, -15, 91, -89]))
    solution = solve_phases(first, second, coherence, method="truncated")
    kept = np.array([1, 1, 1, 1, 0, 1], bool)
    assert_array_equal(solution.used, kept)
    assert_allclose(solution.residuals[kept], ref.all_arc_minima(first[kept], second[kept], coherence[kept])[0])


@pytest.mark.parametrize("method", METHODS)
def test_order_direction_numbering_gauge_and_scale_change_nothing(method):
    rng = np.random.default_rng(3)
    first, second = np.triu_indices(6, 1)
    for coherence in ref.random_coherence(rng, (30, 15)):
        plain = solve_phases(first, second, coherence, method=method)
        number, order, offsets, flip = rng.permutation(6), rng.permutation(15), rng.normal(size=6), rng.random(15) < 0.5
        moved = coherence * np.exp(1j * (offsets[first] - offsets[second])) * 10.0 ** rng.integers(-200, 200)
        one, other = number[np.where(flip, second, first)], number[np.where(flip, first, second)]
        changed = solve_phases(one[order], other[order], np.where(flip, moved.conj(), moved)[order], method=method)
        assert_allclose(changed.residuals, np.where(flip, -plain.residuals, plain.residuals)[order], atol=1e-7)
        assert changed.certified == plain.certified


def test_groups_are_solved_apart():
    (first, second, clear), ambiguous = ref.published(1), ref.published(2)[2]
    joint = solve_phases(
        np.r_[2 * first, 2 * first + 1], np.r_[2 * second, 2 * second + 1], np.r_[clear, 3 * ambiguous], antennas=9
    )
    parts = solve_phases(first, second, clear), solve_phases(first, second, ambiguous)
    assert_array_equal(joint.group, [0, 1] * 4 + [-1])
    assert_allclose(joint.phases[:8].reshape(4, 2).T, [part.phases for part in parts], atol=1e-9)
    assert joint.cost == pytest.approx((parts[0].cost + 3 * parts[1].cost) / 4)
    assert joint.rival_cost == pytest.approx((parts[0].cost + 3 * parts[1].rival_cost) / 4)
    assert (joint.verdict, joint.margin) == (Verdict.AMBIGUOUS, pytest.approx(parts[1].margin))


def test_weights_of_any_range_are_solved():
    rng = np.random.default_rng(4)
    first, second = np.triu_indices(8, 1)
    (coherence,), (truth,) = ref.observe(rng, first, second, 1, 1e-3)
    for weights in (
        np.where(first == 0, 1e-30, 1),
        np.where((first < 4) == (second < 4), 1, 1e-11),
        10.0 ** -rng.integers(0, 10, 28),
    ):
        solution = solve_phases(first, second, coherence * weights)
        assert solution.certified
        assert abs(ref.phase_errors(solution.phases, truth)).max() < 0.01


def test_unusable_values_are_left_out_and_inputs_are_kept():
    first, second, coherence = ref.published(1)
    extra = np.ma.array(np.r_[coherence, 5j, 0, np.nan, np.inf, 7], mask=[0] * 10 + [1])
    before = extra.data.copy()
    solution = solve_phases([*first, 2, 0, 1, 2, 3], [*second, 2, 4, 4, 4, 4], extra)
    assert_allclose(solution.phases, [*solve_phases(first, second, coherence).phases, 0])
    assert_array_equal(solution.used, [True] * 6 + [False] * 5)
    assert not solution.residuals[6:].any()
    assert_array_equal(extra.data, before)


def test_weights_and_threshold():
    first, second, coherence = ref.published(1)
    weighted = solve_phases(first, second, coherence / abs(coherence), weights=ref.WEIGHTS, threshold=0.05)
    assert_array_equal(weighted.used, [True] * 5 + [False])
    assert_allclose(weighted.phases, solve_phases(first[:5], second[:5], coherence[:5]).phases)


def test_dropping_offenders_gives_other_phases_that_are_judged_on_all_baselines():
    first, second, _ = ref.published(1)
    coherence = np.array([1, 1, 1, 0.9, 0.01, 0.01]) * np.exp(1j * np.radians([0, 0, 0, 178, 5, 3]))
    assert solve_phases(first, second, coherence).verdict is Verdict.AMBIGUOUS
    dropped = solve_phases(first, second, coherence, drop_offenders=True)
    assert dropped.verdict is Verdict.DROPPED and not dropped.certified
    assert dropped.cost == pytest.approx(np.average(2 - 2 * np.cos(dropped.residuals), weights=abs(coherence)))
    assert dropped.cost - dropped.gap == pytest.approx(solve_phases(first, second, coherence).cost)
    assert abs(dropped.phases).max() < 0.01
    assert solve_phases(*ref.published(1), drop_offenders=True).verdict is Verdict.CLEAR


def test_a_rival_is_judged_against_the_larger_noise():
    coherence = 50 * np.exp(1j * np.radians([0, 0, 20]).repeat(4) / 4)
    quiet, noisy = (solve_phases(*ref.ring(12), coherence, noise_variance=variance) for variance in (1, 100))
    assert (quiet.verdict, noisy.verdict) == (Verdict.CLEAR, Verdict.AMBIGUOUS)
    assert noisy.rival_chi_square == pytest.approx(600 * (noisy.rival_cost - noisy.cost) / 100)
    assert solve_phases(*ref.published(2), noise_variance=1e-9).verdict is Verdict.AMBIGUOUS


@pytest.mark.parametrize("antennas", [5, 12, 50, 150])
def test_the_rival_of_a_ring_is_the_other_way_round(antennas):
    for closure in np.random.default_rng(antennas).uniform(-np.pi, np.pi, 5):
        solution = solve_phases(*ref.ring(antennas), np.exp(1j * closure * (np.arange(antennas) == 1)))
        assert solution.rival_cost == pytest.approx(4 * np.sin((2 * np.pi - abs(closure)) / antennas / 2) ** 2)


def test_batch_leaves_out_antennas_on_no_loop():
    first, second = np.array([0, 0, 1, 2, 4]), np.array([1, 2, 2, 3, 5])
    coherence = np.exp(1j * np.array([[1, 2, 1, 3, 1]] * 3)) * [[1, 1, 1, 1, 1], [1, 0, 1, 1, 1], [0] * 5]
    solution = solve_batch(first, second, coherence, 7)
    assert_array_equal(solution.group, [[0, 0, 0, -1, -1, -1, -1], [-1] * 7, [-1] * 7])
    assert_allclose(solution.phases[0], [0, -1, -2, 0, 0, 0, 0])
    assert_array_equal(solution.verdict, [Verdict.CLEAR, Verdict.NONE, Verdict.NONE])
    assert_array_equal(solution.certified, [True, False, False])
    assert np.isnan(solution.cost[1:]).all()
    assert solve_batch(first, second, coherence[:0], 7).phases.shape == (0, 7)
    assert solve_batch(first[:0], second[:0], coherence[:, :0], 7).verdict.tolist() == [0, 0, 0]


@pytest.mark.parametrize("method", METHODS)
def test_no_result_depends_on_the_batch_or_the_threads(method):
    rng = np.random.default_rng(5)
    graph = np.triu_indices(8, 1)
    coherence = ref.random_coherence(rng, (60, 28)) * (rng.random((60, 28)) < np.linspace(0.1, 1, 60)[:, None])
    options = {"method": method, "drop_offenders": True}
    together = solve_batch(*graph, np.asfortranarray(coherence), 8, threads=3, **options)
    alone = [solve_batch(*graph, row[None], 8, **options) for row in coherence]
    for name, values in vars(together).items():
        assert_allclose(values, np.concatenate([getattr(one, name) for one in alone]), rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        (([0, 1], [1], [1, 1]), {}, UsageError, "one of each"),
        (([], [], []), {}, DataError, "no baselines"),
        (([-1], [1], [1]), {}, UsageError, "from 0"),
        (([0.5], [1], [1]), {}, UsageError, "whole numbers"),
        (([0], [10**9], [1]), {}, UsageError, "limit"),
        ((*TRIANGLE, [1, 1]), {}, UsageError, "each of 3"),
        ((*TRIANGLE, ["a", "b", "c"]), {}, UsageError, "complex"),
        ((*TRIANGLE, [0, np.nan, 0]), {}, DataError, "No baseline"),
        ((*TRIANGLE, [1, 1, 1]), {"method": "best"}, UsageError, "certified, arc"),
        ((*TRIANGLE, [1, 1, 1]), {"weights": [1, -1, 1]}, DataError, "negative"),
        ((*TRIANGLE, [1, 1, 1]), {"threshold": 2}, UsageError, "0 to 1"),
        ((*TRIANGLE, [1, 1, 1]), {"antennas": 2}, UsageError, "not among"),
        ((*TRIANGLE, [1, 1, 1]), {"noise_variance": -1}, UsageError, "negative"),
    ],
)
def test_bad_calls_are_explained(arguments, options, error, words):
    with pytest.raises(error, match=words):
        solve_phases(*arguments, **options)


def test_verdicts_need_no_compiler_and_the_solver_no_file_or_plot_library():
    code = (
        "import sys; from selfcal.phase import Verdict; assert 'numba' not in sys.modules;"
        "from selfcal.phase import find_minima; assert not {'casacore', 'matplotlib', 'astropy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
