"""A second proof of the global chord minimum, for a certificate matrix K with one or two negative eigenvalues.

K must be non-negative only on vectors z of unit phasors, which is less than being semidefinite. Let D be the antenna
degrees, summing to 1, and ``K u_j = mu_j D u_j`` with ``u_0 = 1``, ``mu_0 = 0`` and the other mu rising. Keep the
modes 0 to m and lower all the rest to ``floor = mu_(m+1) > 0``. Then

    z^H K z >= floor (1 - sum_j |v_j^H D z|^2),        v_j = u_j sqrt(1 - mu_j / floor)

and the greatest value of the sum over all z is that of ``F(s)^2 / |s|^2``, with ``F(s) = sum_k D_k |(V s)_k|`` and s in
C^(m+1). So the phases are the global minimum if ``F(s) <= |s|`` everywhere: a question in 2m dimensions, whatever the
number of antennas. F is convex and |s| lies above its tangent planes, so a box passes if its corners pass against one
such plane. Boxes that do not are halved. Around ``s = (1, 0, ...)``, the solution itself, the two sides touch, and a
second-order bound takes over.
"""

from itertools import product

import numpy as np

_MOST_ANTENNAS = 64
_MOST_MODES = 2
_MOST_BOXES = 20_000
_ROUNDING = 1e-12
_LEAST_FLOOR = 1e-6
_STATIONARY = 1e-9
_RADII = np.geomspace(0.5, 5e-5, 60)


def prove(antenna1: np.ndarray, antenna2: np.ndarray, weights: np.ndarray, residuals: np.ndarray) -> bool:
    """Try to prove a chord minimum global, given its residuals. The baselines of positive weight are connected."""
    used = weights > 0
    antennas, ends = np.unique([antenna1[used], antenna2[used]], return_inverse=True)
    if len(antennas) > _MOST_ANTENNAS:
        return False
    ends = ends.reshape(2, -1)
    share = weights[used] / weights[used].sum()
    matrix = np.zeros((len(antennas), len(antennas)), dtype=complex)
    np.add.at(matrix, tuple(ends), share * np.exp(1j * residuals[used]))
    matrix += matrix.conj().T
    matrix = np.diag(matrix.real.sum(axis=1)) - matrix
    if np.abs(matrix.sum(axis=1)).sum() > _STATIONARY:
        return False
    degree = np.bincount(ends.ravel(), np.tile(share, 2))
    weight = degree / degree.sum()
    root = np.sqrt(weight)
    others = np.linalg.qr(root[:, None], mode="complete")[0][:, 1:] / root[:, None]
    values, vectors = np.linalg.eigh(others.T @ matrix @ others)
    for modes in range(1, min(_MOST_MODES, len(values) - 1) + 1):
        if values[modes] > _LEAST_FLOOR * np.abs(values).max():
            kept = others @ vectors[:, :modes] * np.sqrt(1 - values[:modes] / values[modes])
            if _bounded(np.vstack([np.ones(len(weight)), kept.T, 1j * kept.T]), weight):
                return True
    return False


def _bounded(basis: np.ndarray, weight: np.ndarray) -> bool:
    """Whether ``sum weight |s @ basis| <= |s|`` for every real s. By symmetry, the faces of a half cube suffice."""
    safe = _safe_radius(basis[1:], weight)
    if safe == 0:
        return False
    size = len(basis)
    corners = np.array(list(product((-1.0, 1.0), repeat=size - 1)))
    on_face = np.stack([np.insert(corners, axis, 0, axis=1) for axis in range(size)])
    face = np.concatenate([np.arange(size), np.arange(1, size)])
    centre = np.concatenate([np.eye(size), -np.eye(size)[1:]])
    half, budget = 1.0, _MOST_BOXES
    while len(centre):
        length = np.linalg.norm(centre, axis=1)
        budget -= len(centre)
        if budget < 0 or (np.abs(centre @ basis) @ weight > length + _ROUNDING).any():
            return False
        points = centre[:, None] + half * on_face[face]
        plane = np.einsum("bcs,bs->bc", points, centre) / length[:, None]
        passed = (np.abs(points @ basis) @ weight <= plane - _ROUNDING).all(axis=1)
        passed |= (face == 0) & (np.linalg.norm(points[..., 1:], axis=2) <= safe).all(axis=1)
        half /= 2
        centre = (centre[~passed, None] + half * on_face[face[~passed]]).reshape(-1, size)
        face = np.repeat(face[~passed], len(corners))
        centre, face = centre[centre[:, 0] > 0], face[centre[:, 0] > 0]
    return True


def _safe_radius(modes: np.ndarray, weight: np.ndarray) -> float:
    """Find r such that the inequality holds for ``s = (1, t)`` with ``|t| <= r``, or 0.

    With ``y = t @ modes``, of weighted mean 0, ``|1 + y| <= 1 + Re y + (Im y)^2 / (2 (1 - max|y|))``.
    """
    curvature = np.linalg.eigvalsh((modes.imag * weight) @ modes.imag.T)[-1]
    reach = np.linalg.norm(modes[: len(modes) // 2], axis=0).max()  # max|y| <= reach |t|
    radius = _RADII / (reach + _ROUNDING)
    bound = curvature / (1 - reach * radius)
    return float(np.max(radius, where=bound + (bound * radius / 2) ** 2 < 1 - _ROUNDING, initial=0))
