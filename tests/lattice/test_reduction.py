import numpy as np
import pytest

from selfcal.errors import DataError, UsageError
from selfcal.lattice import Reduction, nearest, within
from tests.lattice.twins import exact_inverse, random_covariance, rational


@pytest.mark.parametrize("omega", [0.3, 0.75, 1.0])
@pytest.mark.parametrize("n", [1, 2, 9, 40])
def test_the_reduction_is_unimodular_size_reduced_and_ordered(n, omega):
    covariance = random_covariance(np.random.default_rng(n), n, 1e6)
    before = covariance.copy()
    reduction = Reduction.from_covariance(covariance, omega=omega)
    transform, lower, variances = reduction.transform, reduction.lower, reduction.variances
    np.testing.assert_array_equal(covariance, before)
    np.testing.assert_array_equal(transform @ reduction.inverse, np.eye(n))
    np.testing.assert_allclose(lower * variances @ lower.T, transform @ covariance @ transform.T, atol=1e-7)
    assert np.abs(lower - np.eye(n)).max() <= 0.5
    assert np.all(variances[1:] + np.diag(lower, -1) ** 2 * variances[:-1] >= (omega - 1e-8) * variances[:-1])


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e10, 1e12])
@pytest.mark.parametrize("n", [2, 5, 12])
@pytest.mark.parametrize("given", ["covariance", "precision"])
def test_large_values_and_conditions_agree_with_rational_arithmetic(given, n, condition):
    rng = np.random.default_rng(n)
    for _ in range(3):
        matrix, centre = random_covariance(rng, n, condition), rng.uniform(-1e7, 1e7, n)
        reduction = getattr(Reduction, f"from_{given}")(matrix)
        found = reduction.nearest(centre, count=4)
        precision = rational(matrix) if given == "precision" else exact_inverse(matrix)
        offsets = rational(found.points) - rational(centre)
        np.testing.assert_allclose(found.costs, (offsets @ precision * offsets).sum(axis=1).astype(float), rtol=2e-7)

        # In the reduced basis, applied exactly, the same problem is well conditioned.
        basis, origin = rational(reduction.inverse), found.points[0]
        easy_centre = rational(reduction.transform) @ (rational(centre) - rational(origin))
        easy = nearest(easy_centre.astype(float), (basis.T @ precision @ basis).astype(float), count=4)
        np.testing.assert_array_equal(easy.points @ reduction.inverse.T + origin, found.points)


def test_a_long_reduction_keeps_its_digits():
    rng = np.random.default_rng(0)
    precision, centre = random_covariance(rng, 100, 1e12), rng.uniform(-1e7, 1e7, 100)
    found = nearest(centre, precision, budget=1000)
    offset = rational(found.points[0]) - rational(centre)
    assert found.costs[0] == pytest.approx(float(offset @ rational(precision) @ offset), rel=1e-7)


@pytest.mark.parametrize("reduce", [True, False])
def test_a_transform_beyond_floating_point_is_refused(reduce):
    with pytest.raises(DataError, match="too ill-conditioned"):
        Reduction.from_factor(np.eye(12) + 100.3 * np.eye(12, k=1), reduce=reduce)


@pytest.mark.parametrize("n", [2, 5, 30])
def test_a_rank_deficient_matrix_is_never_taken_for_definite(n):
    rng = np.random.default_rng(n)
    for _ in range(200):
        root = rng.normal(size=(n, n - 1))
        with pytest.raises(DataError, match="singular"):
            Reduction.from_covariance(root @ root.T)


@pytest.mark.parametrize(
    ("centre", "precision", "message"),
    [
        ([0, np.nan], np.eye(2), r"centre is not finite: entry \[1\]"),
        ([0, 0], [[1, np.inf], [np.inf, 1]], "precision is not finite"),
        ([0, 0], [[1, 0.5], [0, 1]], "not symmetric"),
        ([0, 0], [[1, 2], [2, 1]], "not positive definite: its eigenvalues run from -1 to 3"),
        ([0, 0], -np.eye(2), "not positive definite"),
        ([0, 0], np.zeros((2, 2)), "singular"),
        ([0, 0, 0], np.eye(2), "sizes do not match"),
        ([0, 0], np.ones((2, 3)), "must be square"),
        ([[0, 0]], np.eye(2), "must be a vector"),
        ([0, 1j], np.eye(2), "real numbers"),
        ([0, 0], [[1, 0], [1]], "equal length"),
        (np.ma.array([0, 0], mask=[0, 1]), np.eye(2), "masked"),
        ([0, 1e15], np.eye(2), "lost the fraction"),
        ([0, 0], 1e300 * np.eye(2), "floating point"),
        ([0, 0], np.diag([1e-20, 1e20]), "floating point"),
    ],
)
def test_bad_data_is_named(centre, precision, message):
    with pytest.raises(DataError, match=message):
        nearest(centre, precision)


@pytest.mark.parametrize(
    "options", [{"count": 0}, {"count": 1.5}, {"count": 10**12}, {"budget": -1}, {"radius": -1}, {"radius": np.nan}]
)
def test_bad_options_are_named(options):
    with pytest.raises(UsageError, match=next(iter(options))):
        nearest([0.0], [[1.0]], **options)


def test_bad_factors_are_named():
    with pytest.raises(DataError, match="upper triangular"):
        Reduction.from_factor([[1, 0], [1, 1]])
    with pytest.raises(DataError, match="singular"):
        Reduction.from_factor([[1, 1], [0, 0]])


def test_any_array_layout_and_rounding_asymmetry_are_accepted():
    precision = np.asfortranarray([[2, 1 + 1e-9], [1, 2]])
    precision.flags.writeable = False
    assert within(np.float32([0.4, 9, 0.4])[::2], precision, 0.6, budget=1e6).costs == pytest.approx([0.56, 0.56])
