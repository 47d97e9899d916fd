import pickle
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from selfcal.ambiguity.network import NetworkCalibrator, Parameter, Validation, Vertex, true_solution
from selfcal.errors import DataError, UsageError
from selfcal.graph import incidence_matrix
from tests.ambiguity.network.cases import (
    PAIRS,
    ambiguity,
    batch,
    bias,
    calibrate,
    observations,
    published_run,
    simulated,
)

CLOSURES = [19, 5, 4, -3, -5, 12, -9, 2, 7]
EXAMPLE = Path(__file__).parents[3] / "examples" / "gnss_network.py"


def assert_true(solution, epochs):
    """Fixed integers are right, and all else lies within its formal errors. Returns the share that is fixed."""
    truth = true_solution(solution, epochs)
    assert (np.abs(solution.ambiguities - truth.ambiguities) <= 5.5 * solution.ambiguity_sigmas).all()
    assert (np.abs(solution.biases - truth.biases) <= 5.5 * solution.bias_sigmas).all()
    return solution.fixed[solution.tree().closure_edges].mean()


def test_published_trees_and_counts():
    """Vector T2."""
    calibrator, tree, closures = NetworkCalibrator(1, keep_history=True), set(), []
    for k, grown, prepended, counts, redundancy in [
        (1, "11 12 14 22 23 31 35 43", "33 34 44", (11, 8, 11, 8, 3), 0),
        (2, "17 26", "27 32 36 45", (15, 10, 17, 10, 7), 1),
        (3, "28", "47 48", (16, 10, 20, 11, 9), 5),
    ]:
        now = calibrator.update(*observations(k), 1.0)
        tree, closures = tree | set(grown.split()), prepended.split() + closures
        solution = calibrator.solution()
        assert {f"{i}{j}" for (i, j, _), fixed in zip(solution.links, solution.fixed, strict=True) if fixed} == tree
        assert [f"{i}{j}" for i, j, _ in calibrator.state.variables] == closures
        assert (len(now.links), now.biases.values.size, solution.tail.size, len(tree), len(closures)) == counts
        assert calibrator.state.redundancy == redundancy
        assert not now.discontinuities


def test_float_solution_without_noise():
    """Vector T3."""
    calibrator, states = NetworkCalibrator(1, keep_history=True), []
    for k, size in [(1, 3), (2, 7), (3, 9)]:
        now = calibrator.update(*observations(k), 1.0)
        np.testing.assert_allclose(calibrator.state.estimate.values, CLOSURES[-size:], atol=1e-12)
        states.append(calibrator.state)
    np.testing.assert_allclose(states[0].factor.diagonal(), [0.5903, 0.5108, 0.4082], atol=5e-5)
    assert np.linalg.det(states[0].factor) ** 2 == pytest.approx(1 / 66)
    diagonal = [0.6689, 0.5351, 0.7864, 0.9335, 0.6155, 0.7206, 0.5903, 0.7462, 0.4129]
    np.testing.assert_allclose(states[2].factor.diagonal(), diagonal, atol=5e-5)
    assert [vertex.name for vertex in now.biases.variables] == [2, 3, 4, 1, 2, 4, 5, 6, 7, 8]
    np.testing.assert_allclose(now.biases.values, [-3.27, 0.43, -7.87, -0.39, 0.16, -5.74, -0.19, -3.64, 0.91, -8.54])


def test_fixed_solution_without_noise():
    """Vector T3, with a variance small enough for the integers to be held."""
    solution = published_run(1e-4).solution()
    first = solution.bias_epoch == 0
    assert solution.fixed.all()
    assert sorted(solution.ambiguities[solution.tree().closure_edges]) == sorted(CLOSURES)
    np.testing.assert_allclose(solution.biases[first], [-3.29, 0.41, -7.89, -0.43, 0.12, -8.33, -5.78, -0.23])
    sigmas = [1.0445, 0.8876, 1.0517, 0.8348, 0.8790, 0.9770, 0.8072, 1.3371]
    np.testing.assert_allclose(100 * solution.bias_sigmas[first], sigmas, atol=5e-5)


def test_float_solution_with_noise():
    """Vector T3."""
    state = published_run(noise=True).state
    assert state.rss == pytest.approx(5.3291e-4, abs=5e-9)
    floats = [19.0902, 5.0230, 4.0000, -2.9928, -4.9678, 12.0460, -8.9991, 2.0018, 7.0254]
    np.testing.assert_allclose(state.estimate.values, floats, atol=5e-5)


def test_solution_is_the_projection_of_the_truth_onto_the_datum():
    """The S-system view of vector T3: S = I - W (P'W)^-1 P'."""
    solution = published_run().solution()
    pairs, count = [link[:2] for link in solution.links], solution.biases.size
    selection = np.eye(len(solution.vertices))[solution.bias_vertex]
    incidence = incidence_matrix(solution.tail, solution.head, len(solution.vertices))
    rows = [(epoch, pairs.index(pair)) for epoch in range(3) for pair in PAIRS[epoch]]
    design = np.array([[*(selection @ incidence[e] * (solution.bias_epoch == k)), *np.eye(20)[e]] for k, e in rows])
    null = np.vstack([-selection, incidence])[:, 1:]
    datum = np.eye(48)[count + np.flatnonzero(solution.fixed)]
    projector = np.eye(48) - null @ np.linalg.solve(datum @ null, datum)
    assert (design.shape, np.linalg.matrix_rank(design)) == ((42, 48), 37)
    assert not (design @ null).any()
    entries = zip(solution.bias_vertex, solution.bias_epoch, strict=True)
    truth = [bias(solution.vertices[vertex], epoch + 1) for vertex, epoch in entries] + [ambiguity(*p) for p in pairs]
    np.testing.assert_allclose(projector @ truth, [*solution.biases, *solution.ambiguities], atol=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_recursion_equals_the_batch_solution_as_links_come_and_go(seed):
    """With correlated data, and so many losses of lock that groups of vertices are cut off."""
    rng, epochs = np.random.default_rng(seed), simulated(8, receivers=3, interval=900, loss_rate=0.3, seed=seed)
    calibrator = NetworkCalibrator("R00", validation=None, quality=None, patience=None, keep_history=True)
    blocks, unknowns, tree = [], {}, set()
    for data in epochs:
        root = 0.03 * (np.eye(data.phases.size) + 0.1 * rng.normal(size=(data.phases.size,) * 2))
        now = calibrator.update(data.receivers, data.satellites, data.phases, root @ root.T, lost_lock=data.lost_lock)
        design = np.zeros((data.phases.size, 400))
        for row, (link, fixed) in enumerate(zip(now.links, now.fixed, strict=True)):
            terms = {(now.epoch, "satellite", link.satellite): -1}
            terms |= {(now.epoch, "receiver", link.receiver): 1} if link.receiver != "R00" else {}
            terms |= {} if fixed else {link: 1}
            tree |= {link} if fixed else set()
            for name, sign in terms.items():
                design[row, unknowns.setdefault(name, len(unknowns))] = sign
        blocks.append(np.linalg.solve(root, np.column_stack([design, data.phases])))
    rows = np.vstack(blocks)
    values, covariance, rss = batch(rows[:, : len(unknowns)], rows[:, -1])

    solution = calibrator.solution()
    entries = zip(solution.bias_epoch, solution.bias_vertex, strict=True)
    index = [unknowns[epoch, *solution.vertices[vertex]] for epoch, vertex in entries]
    np.testing.assert_allclose(solution.biases, values[index], atol=1e-6, rtol=0)
    np.testing.assert_allclose(solution.bias_sigmas**2, covariance.diagonal()[index])
    index = [unknowns[link] for link in calibrator.state.variables]
    np.testing.assert_allclose(calibrator.state.estimate.values, values[index], atol=1e-6, rtol=0)
    assert calibrator.state.rss == pytest.approx(rss, rel=1e-5)
    assert len(tree) == len(solution.vertices) - 1


def test_a_new_link_that_rejoins_old_vertices_is_a_discontinuity():
    calibrator = NetworkCalibrator(1, keep_history=True)
    calibrator.update([1, 1, 1, 2, 2], [1, 2, 3, 1, 2], np.zeros(5), 1e-4)
    now = calibrator.update([1, 1, 1, 2], [1, 2, 3, 3], [0, 0, 0, 7.25], 1e-4)
    assert now.discontinuities == (Vertex("receiver", 2),)
    assert now.fixed.all()
    assert now.biases["receiver", 2] == pytest.approx(7.25)
    assert calibrator.solution().vertices.count(("receiver", 2)) == 2


def test_a_link_that_returns_is_a_parallel_edge():
    calibrator = NetworkCalibrator("a", keep_history=True)
    calibrator.update(list("aabb"), list("xyxy"), [0, 0, 0, 3], 1e-4)
    calibrator.update(list("aab"), list("xyx"), [0, 0, 0], 1e-4)
    calibrator.update(list("aabb"), list("xyxy"), [0, 0, 0, -5], 1e-4)
    solution = calibrator.solution()
    assert list(zip(solution.links, solution.ambiguities, strict=True))[3:] == [(("b", "y", 0), 3), (("b", "y", 2), -5)]


def test_the_tree_changes_when_a_lost_tree_link_would_block_all_fixes():
    """Satellite z hangs on a link seen once. Its other two links share an integer that will never be known."""
    calibrator = NetworkCalibrator("a", patience=5, keep_history=True)
    rng, truth, results = np.random.default_rng(0), np.array([0, 0, 0, 0, 40, 47]), []
    for epoch in range(40):
        rows = np.arange(6) if epoch == 0 else [0, 1, 2, 4, 5]
        phases = truth + rng.normal(0, 0.2, 6)
        results.append(
            calibrator.update(np.array(list("abcabc"))[rows], np.array(list("xxxzzz"))[rows], phases[rows], 0.04)
        )
    assert [(now.epoch, now.discontinuities) for now in results if now.discontinuities] == [(7, (("satellite", "z"),))]
    assert results[-1].fixed.all()
    assert results[-1].ambiguities[4] - results[-1].ambiguities[3] == 7
    solution = calibrator.solution()
    assert solution.fixed.tolist() == [True] * 4 + [False] * 2 + [True] * 2
    np.testing.assert_allclose(solution.ambiguities[4:6], [40, 47], atol=1.2)


@pytest.mark.parametrize(("sigma", "loss_rate", "share"), [(0.02, 0.05, 0.95), (0.1, 0.02, 0.5), (0.2, 0.005, 0.2)])
def test_noisy_networks_are_never_fixed_wrongly(sigma, loss_rate, share):
    epochs = simulated(120, receivers=4, sigma=sigma, loss_rate=loss_rate, seed=1)
    calibrator, _ = calibrate(epochs, patience=5)
    assert assert_true(calibrator.solution(), epochs) > share
    assert calibrator.state.rss / calibrator.state.redundancy == pytest.approx(1, abs=0.12)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("sigma", "loss_rate"), [(0.02, 0.05), (0.05, 0.01), (0.1, 0.01), (0.25, 0.002)])
def test_long_runs_are_never_fixed_wrongly(sigma, loss_rate, seed):
    epochs = simulated(500, receivers=8, sigma=sigma, loss_rate=loss_rate, seed=seed)
    assert assert_true(calibrate(epochs)[0].solution(), epochs) > 0.3


def test_memory_does_not_grow_without_history():
    calibrator, sizes = NetworkCalibrator("R00", patience=3), []
    for data in simulated(240, receivers=3, sigma=0.2, interval=600, loss_rate=0.05):
        calibrator.update(data.receivers, data.satellites, data.phases, data.variances, lost_lock=data.lost_lock)
        sizes.append(len(pickle.dumps(calibrator)))
    assert np.median(sizes[-80:]) < 1.3 * np.median(sizes[10:90])


def test_slips_that_the_receivers_do_not_report_are_found():
    epochs = simulated(60, receivers=6, sigma=0.02, loss_rate=0.01)
    calibrator, results = calibrate([replace(data, lost_lock=np.zeros_like(data.lost_lock)) for data in epochs])
    found = lost = 0
    for data, now in zip(epochs[1:], results[1:], strict=True):
        found += sum(link in now.slips for link, slipped in zip(now.links, data.lost_lock, strict=True) if slipped)
        lost += data.lost_lock.sum()
    assert found == lost > 20
    assert assert_true(calibrator.solution(), epochs) > 0.99


def test_an_outlier_stays_float_and_spoils_no_bias():
    epochs = simulated(6, receivers=6, sigma=0.01, loss_rate=0)
    epochs[3].phases[20] += 0.35
    calibrator, results = calibrate(epochs)
    assert [now.slips for now in results] == [(), (), (), (results[3].links[20],), (results[4].links[20],), ()]
    solution = calibrator.solution()
    truth = true_solution(solution, epochs)
    assert np.abs(solution.biases - truth.biases).max() < 0.06
    assert (solution.ambiguities - truth.ambiguities)[~solution.fixed] == pytest.approx([0.35], abs=0.05)


def test_a_slip_that_either_of_two_links_could_have_is_a_discontinuity():
    calibrator = NetworkCalibrator("a")
    calibrator.update(list("aaabbb"), list("xyzxyz"), np.zeros(6), 1e-4)
    now = calibrator.update(list("aaabbb"), list("xyzxyz"), [0, 0, 0, 0, 0, 1], 1e-4)
    assert now.slips == (("a", "z", 1), ("b", "z", 1))
    assert now.discontinuities == (("satellite", "z"),)


@pytest.mark.parametrize(("offset", "variance", "fixed"), [(0.02, 1e-4, True), (0.2, 1e-4, False), (0.0, 0.01, False)])
def test_integers_must_be_precise_and_fit(offset, variance, fixed):
    now = NetworkCalibrator("a").update(list("aabb"), list("xyxy"), [0, 0, 0, 3 + offset], variance)
    assert now.fixed.all() == fixed


@pytest.mark.parametrize(
    ("limits", "accepted"),
    [
        ({"cost_ratio": 0.2}, True),
        ({"residual_ratio": 0.45}, True),
        ({"cost_ratio": 0.18, "residual_ratio": 0.42}, False),
    ],
)
def test_either_ratio_test_suffices(limits, accepted):
    validation = Validation(**{"failure_rate": 1, "cost_ratio": 0, "residual_ratio": 0, **limits})
    now = NetworkCalibrator("a", validation=validation).update(list("aabb"), list("xyxy"), [0, 0, 0, 3.3], 0.01)
    (attempt,) = now.attempts
    assert (attempt.cost_ratio, attempt.residual_ratio) == pytest.approx((9 / 49, 3 / 7))
    assert attempt.failure_rate == pytest.approx(0.012419, abs=1e-6)  # both tails beyond 2.5 sigma
    assert attempt.accepted == now.fixed.all() == accepted


@pytest.mark.parametrize("constant", [True, False])
def test_a_linearised_parameter_is_estimated_with_the_biases(constant):
    calibrator, epochs = NetworkCalibrator("R00", keep_history=True), simulated(15, receivers=5, sigma=0.01)
    for data in epochs:
        partials = (data.receivers == "R02") * data.variances / 0.01**2  # 1 / sin(elevation)
        parameters = {"zenith delay": Parameter(partials, sigma=1.0, constant=constant)}
        phases = data.phases + 0.6 * partials
        now = calibrator.update(
            data.receivers, data.satellites, phases, data.variances, parameters=parameters, lost_lock=data.lost_lock
        )
    sigma = now.parameters.sigma("zenith delay")
    assert abs(now.parameters["zenith delay"] - 0.6) < 4 * sigma < (0.012 if constant else 0.05)
    assert np.abs(now.residuals).max() < 0.1
    assert assert_true(calibrator.solution(), epochs) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"receivers": [1, 1, 2, 3], "satellites": [1, 2, 2, 9]},
            "disconnected.*receiver 1, to receiver 3, satellite 9",
        ),
        ({"receivers": [2, 2, 3, 3]}, "the reference, receiver 1, has no observation at epoch 2"),
        ({"receivers": [], "satellites": [], "phases": []}, "the reference, receiver 1, has no observation"),
        ({"parameters": {"height": Parameter([0, 0, 1, 1])}}, "rank defect: the data do not determine height"),
        ({"parameters": {"height": Parameter([0, 0, 1, 1], constant=True)}}, "do not determine height"),
        ({"parameters": {"height": Parameter([0, 1])}}, "height has 2 partials"),
        ({"satellites": [1, 2, 2, 2]}, "receiver 2 observes satellite 2 twice"),
        ({"satellites": [1, 2]}, "2 satellites for 4 observations"),
        ({"satellites": [1.5, 2, 1, 2]}, "strings or of integers"),
        ({"satellites": [[1], [1, 2], 1, 2]}, "strings or of integers"),
        ({"phases": [0, 0, np.nan, 0]}, "phases is not finite"),
        ({"phases": [0, 0, 1e200, 0]}, "lost the fraction"),
        ({"covariance": [1, 1, 0, 1]}, "must be positive"),
        ({"covariance": [1, 1]}, "covariance has shape"),
        ({"covariance": np.ones((4, 4))}, "not positive definite"),
        ({"lost_lock": [2]}, "lost_lock"),
    ],
)
def test_a_bad_epoch_is_named_and_changes_nothing(change, message):
    calibrator, untouched = (NetworkCalibrator(1, patience=0, keep_history=True) for _ in range(2))
    for k in (1, 2):
        calibrator.update(*observations(k, noise=True), 1.0)
        untouched.update(*observations(k, noise=True), 1.0)
    good = {"receivers": [1, 1, 2, 2], "satellites": [1, 2, 1, 2], "phases": np.zeros(4), "covariance": 1.0}
    with pytest.raises(DataError, match=message):
        calibrator.update(**{**good, **change})
    calibrator.update(*observations(3, noise=True), 1.0)
    untouched.update(*observations(3, noise=True), 1.0)
    np.testing.assert_equal(vars(calibrator.solution()), vars(untouched.solution()))
    assert (calibrator.epochs, calibrator.state.rss) == (3, untouched.state.rss)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NetworkCalibrator(1).solution(), "keep_history=True"),
        (lambda: NetworkCalibrator(1, keep_history=True).solution(), "before the first epoch"),
        (lambda: NetworkCalibrator(1, patience=-1), "patience"),
        (lambda: NetworkCalibrator(1).update([1], [1], [0], 1, parameters={"height": [1]}), "as Parameter"),
        (lambda: Validation(cost_ratio=3), "best over second"),
        (lambda: Parameter([1], sigma=0), "positive"),
    ],
)
def test_wrong_calls_are_refused(call, message):
    with pytest.raises(UsageError, match=message):
        call()


def test_example_succeeds(capsys):
    assert runpy.run_path(str(EXAMPLE))["main"]() == 0
    words = capsys.readouterr().out.split()
    assert words[0] == "ok:"
    assert int(words[1]) == int(words[3]) >= 168


def test_example_notices_a_wrong_integer(capsys, monkeypatch):
    def spoiled(solution, epochs):
        truth = true_solution(solution, epochs)
        truth.ambiguities[solution.tree().closure_edges[0]] += 1
        return truth

    main = runpy.run_path(str(EXAMPLE))["main"]
    monkeypatch.setitem(main.__globals__, "true_solution", spoiled)
    monkeypatch.setitem(main.__globals__, "EPOCHS", 20)
    assert main() == 1
    verdict, right, _, closures = capsys.readouterr().out.split()[:4]
    assert (verdict, int(right)) == ("MISMATCH:", int(closures) - 1)
