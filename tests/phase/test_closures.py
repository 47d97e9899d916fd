import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from selfcal import DataError, closure_phases
from selfcal.phase import average_closures
from tests.phase import reference as ref


def triangle_rank(first, second):
    index = {pair: k for k, pair in enumerate(zip(first, second, strict=True))}
    rows = np.zeros((1, first.size))
    for i, j, k in itertools.combinations(range(second.max() + 1), 3):
        if {(i, j), (j, k), (i, k)} <= set(index):
            rows = np.vstack([rows, rows[0]])
            rows[-1, [index[i, j], index[j, k], index[i, k]]] = 1, 1, -1
    return np.linalg.matrix_rank(rows)


def test_published_graph_with_a_longer_loop():
    closures = closure_phases([0, 1, 1, 2, 0, 3], [1, 2, 4, 3, 4, 4], np.ones(6))
    assert (len(closures.phases), closures.triangle_rank, closures.missed_by_triangles) == (2, 1, 1)
    assert sorted(closures.orders) == [3, 4]


def test_random_graphs():
    rng = np.random.default_rng(0)
    for _ in range(120):
        first, second = np.triu_indices(rng.integers(4, 14), 1)
        keep = rng.random(first.size) < rng.uniform(0.2, 0.7)
        keep[-1] = True
        first, second = first[keep], second[keep]
        coherence, edges = ref.random_coherence(rng, first.size), ref.incidence(first, second)
        closures = closure_phases(first, second, coherence)
        assert len(closures.phases) == first.size - np.linalg.matrix_rank(edges)
        assert not (closures.matrix @ edges).any()
        assert closures.triangle_rank == triangle_rank(first, second)
        table = np.zeros((edges.shape[1],) * 2, complex)
        table[first, second], table[second, first] = coherence, coherence.conj()
        products = [table[loop, np.roll(loop, -1)].prod() for loop in closures.loops]
        assert_allclose(ref.wrap(closures.phases - np.angle(products)), 0, atol=1e-12)
        assert_array_equal(closures.orders, abs(closures.matrix).sum(axis=1))


def test_covariance_is_that_of_simulated_noise():
    rng = np.random.default_rng(1)
    first, second = np.triu_indices(5, 1)
    flux = rng.uniform(20, 60, 10)
    closures = closure_phases(first, second, flux**2)
    coherence = flux * ref.observe(rng, first, second, 20_000, 1, sky=flux)[0]
    measured = np.cov(ref.wrap(np.angle(coherence) @ closures.matrix.T).T)
    assert_allclose(measured, closures.covariance, atol=0.04 * closures.covariance.max())


def test_a_large_array_gives_its_phases_but_no_dense_matrix():
    first, second = np.triu_indices(512, 1)
    closures = closure_phases(first, second, ref.random_coherence(np.random.default_rng(2), first.size))
    assert (len(closures.phases), closures.missed_by_triangles) == (130_305, 0)
    with pytest.raises(DataError, match="too many"):
        _ = closures.covariance


def test_absent_and_repeated_baselines():
    assert closure_phases([0, 0, 1, 2], [1, 2, 2, 2], [1, 0, 1, 1]).phases.size == 0
    with pytest.raises(DataError, match=r"\(0, 1\) appears 2"):
        closure_phases([0, 1], [1, 0], [1, 1])


@pytest.mark.parametrize("present", [1, 0.8])
def test_the_average_outlasts_the_atmosphere(present):
    rng = np.random.default_rng(3)
    first, second, sky = ref.published(2)
    sky = (abs(sky) ** 0.2) * sky / abs(sky)
    coherence = ref.observe(rng, first, second, 4000, 0.25, sky=sky)[0] * (rng.random((4000, 6)) < present)
    mean = average_closures(first, second, coherence, 4)
    assert_allclose(np.degrees(ref.wrap(np.angle(mean) - np.angle(sky))), 0, atol=3)
    assert_allclose(mean[:3], abs(coherence).sum(axis=0)[:3])


def test_a_loop_that_never_closes_has_no_weight():
    assert_allclose(average_closures([0, 0, 1], [1, 2, 2], [[3j, 2, 0], [3, 0, 1j]]), [6, 2, 0])
    assert not average_closures([0, 0, 1], [1, 2, 2], np.zeros((2, 3))).any()
