import numpy as np
import pytest

from selfcal.ambiguity.network import RecursiveQR, smooth
from selfcal.errors import DataError, UsageError
from selfcal.graph import spanning_tree
from tests.ambiguity.network.cases import batch
from tests.graph.test_integer import random_unimodular

ROWS, SLOTS = 8, 120


class Batch:
    """All rows ever seen, on the variables as they first appeared.

    `meaning` writes each present variable as an affine function of those, and `constraints` collects what is held.
    """

    def __init__(self):
        self.rows, self.constraints, self.meaning, self.count = [], [], {}, 0

    def appear(self, name):
        self.meaning[name] = np.eye(SLOTS + 1)[self.count]
        self.count += 1

    def solve(self):
        """Returns the function from (k, SLOTS + 1) meanings to their values and covariance, rss and redundancy."""
        rows, held = np.vstack(self.rows), np.reshape(self.constraints, (-1, SLOTS + 1))
        design, data = rows[:, : self.count], -rows[:, -1]
        start = np.linalg.lstsq(held[:, : self.count], -held[:, -1])[0]
        free = np.linalg.svd(held[:, : self.count])[2][len(held) :].T
        values, covariance, rss = batch(design @ free, data - design @ start)

        def estimate(meanings):
            meanings = np.reshape(meanings, (-1, SLOTS + 1))
            matrix = meanings[:, : self.count]
            return matrix @ (start + free @ values) + meanings[:, -1], matrix @ free @ covariance @ (matrix @ free).T

        return estimate, rss, len(data) - free.shape[1]


@pytest.mark.parametrize("seed", range(25))
def test_any_sequence_of_transitions_equals_the_batch_solution(seed):
    rng = np.random.default_rng(seed)
    state, oracle, steps, meanings = RecursiveQR(), Batch(), [], []
    one = np.eye(SLOTS + 1)[-1]
    for turn in range(20):
        action = rng.choice(["update", "update", "drop", "hold", "transform"]) if state.variables else "update"
        some = [name for name in rng.permutation(state.variables).tolist() if rng.random() < 0.4]
        if action == "update":
            local = {name: rng.normal(size=ROWS) for name in ["u", "w", "z"][: rng.integers(4)]}
            new = [f"v{turn}.{i}" for i in range(rng.integers(1, 4))]
            shared = {name: rng.normal(size=ROWS) for name in some + new}
            for name in [*local, *new]:
                oracle.appear(name)
            data = 5 * rng.normal(size=ROWS)
            columns = {**local, **shared}
            oracle.rows.append(
                sum(np.outer(columns[name], oracle.meaning[name]) for name in columns) - np.outer(data, one)
            )
            update = state.update(data, local=local, shared=shared)
            assert update.state.variables == (*new, *state.variables)
            state, step = update.state, update.conditional
        elif action == "drop":
            state, step = state.drop(some)
        elif action == "hold":
            held = {name: rng.integers(-3, 4) for name in some}
            oracle.constraints += [oracle.meaning[name] - value * one for name, value in held.items()]
            state, step = state.hold(held)
        else:
            size = len(state.variables)
            matrix, shift = np.eye(size, dtype=int), rng.integers(-3, 4, size)
            matrix[:2, :2] = random_unimodular(rng, min(size, 2))
            matrix = rng.permutation(matrix)
            state, step = state.transform(matrix, shift=shift)
        steps.append(step)
        meanings.append([oracle.meaning[name] for name in step.variables])
        if action == "transform":
            oracle.meaning |= zip(state.variables, matrix @ meanings[-1] + np.outer(shift, one), strict=True)

        assert not np.tril(state.factor, -1).any()
        assert (state.factor.diagonal() > 0).all()
        estimate, rss, redundancy = oracle.solve()
        values, covariance = estimate([oracle.meaning[name] for name in state.variables])
        np.testing.assert_allclose(state.estimate.values, values, rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(state.estimate.covariance, covariance, rtol=1e-7, atol=1e-7)
        assert (state.rss, state.redundancy) == (pytest.approx(rss, rel=1e-7), redundancy)

    for step, meaning, smoothed in zip(steps[::-1], meanings[::-1], smooth(steps, state.estimate), strict=True):
        values, covariance = estimate(meaning)
        np.testing.assert_allclose(smoothed.select(step.variables).values, values, rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(smoothed.select(step.variables).covariance, covariance, rtol=1e-7, atol=1e-7)


def test_sensitivity_equals_solving_again():
    rng = np.random.default_rng(0)
    a, b, c, d, e, data, change = rng.normal(size=(7, ROWS))
    state = RecursiveQR().update(a, shared={"old": b}).state
    update, changed = (state.update(y, local={"u": c}, shared={"old": d, "new": e}) for y in (data, data + change))
    np.testing.assert_allclose(update.sensitivity(change), changed.solve().values - update.solve().values)
    np.testing.assert_allclose(update.signatures(change), changed.residuals() - update.residuals())


def test_change_of_tree():
    """Vector T7: the network of T1, scanned in reverse."""
    pairs = [(i, j) for i in (1, 2, 3) for j in (1, 2, 3, 4) if (i, j) not in [(1, 2), (2, 3), (3, 1)]]
    tail, head = np.transpose(pairs) + np.array([[-1], [2]])
    old, new = spanning_tree(tail, head), spanning_tree(tail, head, order=np.arange(9)[::-1])
    assert [pairs[edge] for edge in new.tree_edges] == [(3, 4), (3, 3), (3, 2), (2, 4), (2, 1), (1, 4)]
    names = [pairs[edge] for edge in new.closure_edges]
    assert names == [(2, 2), (1, 3), (1, 1)]
    matrix = new.closure_matrix()[:, old.closure_edges]
    assert matrix.tolist() == [[-1, 0, 1], [0, -1, 1], [1, 0, 0]]
    state = RecursiveQR().update([0, -17, -11], shared=dict(zip("abc", np.eye(3), strict=True))).state
    changed, _ = state.transform(matrix, variables=names)
    np.testing.assert_allclose([changed.estimate[name] for name in names], [-11, 6, 0], atol=1e-12)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("local", "shared", "culprit"),
    [
        ({"clock": [1, 1, 1], "height": [3, 3, 3]}, {}, "height"),
        ({"clock": [1, 1, 1]}, {"N1": [1, 0, 0], "N2": [0, 1, 0], "N3": [0, 0, 1]}, "N3"),
        ({"unseen": [0, 0, 0]}, {}, "unseen"),
    ],
)
def test_a_rank_defect_names_the_variable(local, shared, culprit, scale):
    with pytest.raises(DataError, match=f"do not determine {culprit}"):
        RecursiveQR().update([1, 2, 3], local={name: scale * np.array(c) for name, c in local.items()}, shared=shared)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda state: state.drop(["b"]), UsageError, "b is not a variable"),
        (lambda state: state.hold({"b": 1}), UsageError, "b is not a variable"),
        (lambda state: state.transform([[2]]), DataError, "no integer inverse"),
        (lambda state: state.transform(np.eye(2)), UsageError, "has 1 variables"),
        (lambda state: state.update([1], local={"a": [1]}), UsageError, "both local and shared"),
        (lambda state: state.update([1], shared={"a": [1, 1]}), DataError, "column of a has shape"),
        (lambda state: state.update([1], shared={"a": [np.nan]}), DataError, "column of a is not finite"),
    ],
)
def test_bad_transitions_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(RecursiveQR().update([1], shared={"a": [1]}).state)
