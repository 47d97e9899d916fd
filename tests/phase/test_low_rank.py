import numpy as np
import pytest

from selfcal import solve_phases
from selfcal.phase.low_rank import _bounded, prove
from tests.phase import reference as ref


@pytest.mark.parametrize("graph", [np.triu_indices(5, 1), np.triu_indices(8, 1), ref.ring(10, 2)])
def test_only_global_minima_are_proven(graph):
    coherence = ref.random_coherence(np.random.default_rng(3), (150, graph[0].size), spread=0.3)
    solution = solve_phases(*graph, coherence)
    second = solution.certified & (solution.margin < 0)
    assert second.sum() >= 5
    searched = ref.many_starts(*graph, coherence[second], np.random.default_rng(0))[0].min(axis=1)
    assert (searched > solution.cost[second] - 1e-9).all()
    beaten = np.flatnonzero(solution.rival_cost > solution.cost + 1e-7)
    assert len(beaten) > 10
    for row in beaten:
        residuals = ref.residuals(*graph, coherence[row], solution.rival_phases[row])
        assert not prove(*graph, np.abs(coherence[row]), residuals)


def test_the_inequality_agrees_with_a_dense_grid():
    random, outcomes = np.random.default_rng(0), []
    angle, turn = np.meshgrid(np.linspace(0.02, np.pi / 2, 150), np.linspace(0, 2 * np.pi, 300))
    points = np.reshape([np.cos(angle), np.sin(angle) * np.cos(turn), np.sin(angle) * np.sin(turn)], (3, -1)).T
    for _ in range(60):
        weight = random.dirichlet(np.full(6, 5.0))
        mode = random.normal(size=6) + 1j * random.normal(size=6)
        mode -= weight @ mode
        mode *= random.uniform(1, 1.15) / np.sqrt(weight @ np.abs(mode) ** 2)
        basis = np.array([np.ones(6), mode, 1j * mode])
        outcomes.append(_bounded(basis, weight))
        assert outcomes[-1] == ((np.abs(points @ basis) @ weight).max() <= 1)
    assert 10 < sum(outcomes) < 50
