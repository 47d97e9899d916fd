"""Slow, obvious twins of the kernels, and seeded problems."""

from fractions import Fraction

import numpy as np


def costs_of(points, centre, precision):
    offsets = points - centre
    return np.einsum("ki,ki->k", offsets @ precision, offsets)


def brute_force(centre, precision, radius):
    """Every integer vector that costs at most `radius`, best first, by trying the ellipsoid's whole bounding box."""
    reach = np.sqrt(radius * np.diag(np.linalg.inv(precision)))
    axes = [np.arange(np.ceil(c - r), np.floor(c + r) + 1) for c, r in zip(centre, reach, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(centre))
    costs = costs_of(points, centre, precision)
    order = np.argsort(costs)[: np.count_nonzero(costs <= radius)]
    return points[order].astype(np.int64), costs[order]


def random_covariance(rng, n, condition=30.0, scale=1.0):
    """A randomly turned ellipsoid whose eigenvalues have the geometric mean `scale` and span `condition`."""
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    matrix = rotation * (scale * condition ** np.linspace(-0.5, 0.5, n)) @ rotation.T
    return (matrix + matrix.T) / 2


def random_unimodular(rng, n, steps):
    matrix = np.eye(n, dtype=np.int64)
    for _ in range(steps if n > 1 else 0):
        i, j = rng.choice(n, 2, replace=False)
        matrix[i] += rng.choice([-1, 1]) * matrix[j]
    return matrix


def rational(array):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(array).astype(object))


def exact_inverse(matrix):
    """The inverse of a positive definite matrix of floats, in rational arithmetic."""
    n = len(matrix)
    work = np.hstack([rational(matrix), rational(np.eye(n))])
    for i in range(n):
        work[i] /= work[i, i]
        for j in set(range(n)) - {i}:
            work[j] -= work[j, i] * work[i]
    return work[:, n:]
