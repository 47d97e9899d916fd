"""Slow, obvious twins of the phase kernels, the published test vectors, and makers of problems."""

import itertools

import numpy as np

# Prieur (2014): four antennas, with the tree first. The weights were fitted to the published costs.
ANTENNA1 = np.array([0, 2, 1, 1, 0, 0])
ANTENNA2 = np.array([1, 3, 3, 2, 2, 3])
WEIGHTS = np.array([0.55, 0.23, 0.11, 0.06, 0.03, 0.02])
CLOSURES = {1: [-15, -70, -40], 2: [-177, -171, 176]}


def published(number, offsets=(0, 0, 0, 0)):
    offsets = np.asarray(offsets)
    phases = np.radians([0, 0, 0, *CLOSURES[number]]) + offsets[ANTENNA1] - offsets[ANTENNA2]
    return ANTENNA1, ANTENNA2, WEIGHTS * np.exp(1j * phases)


def wrap(angle):
    return np.angle(np.exp(1j * angle))


def rms_degrees(cost):
    return np.degrees(np.sqrt(cost))


def ring(antennas, neighbours=1):
    first = np.repeat(np.arange(antennas), neighbours)
    return first, (first + np.tile(np.arange(1, neighbours + 1), antennas)) % antennas


def random_coherence(rng, shape, spread=1.0):
    """Uniform phases and uneven weights: the hardest kind of problem."""
    return rng.lognormal(0, spread, shape) * np.exp(1j * rng.uniform(-np.pi, np.pi, shape))


def observe(rng, first, second, problems, noise, sky=1.0):
    """Unit-weight data of a point source, or of `sky`, behind uniform antenna phases: (coherence, true phases)."""
    truth = rng.uniform(-np.pi, np.pi, (problems, max(first.max(), second.max()) + 1))
    shape = problems, first.size
    thermal = noise * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    return sky * np.exp(1j * (truth[:, first] - truth[:, second])) + thermal, truth


def phase_errors(phases, truth):
    """Errors about their circular mean, since one phase is arbitrary."""
    phasors = np.exp(1j * (phases - truth))
    return np.angle(phasors / phasors.mean(axis=-1, keepdims=True))


def residuals(first, second, coherence, phases):
    return wrap(np.angle(coherence) - phases[..., first] + phases[..., second])


def chord_cost(first, second, coherence, phases):
    errors = residuals(first, second, coherence, phases)
    return np.sum(abs(coherence) * 4 * np.sin(errors / 2) ** 2, axis=-1) / abs(coherence).sum(axis=-1)


def arc_cost(first, second, coherence, phases):
    errors = residuals(first, second, coherence, phases)
    return np.sum(abs(coherence) * errors**2, axis=-1) / abs(coherence).sum(axis=-1)


def incidence(first, second):
    identity = np.eye(max(first.max(), second.max()) + 1)
    return identity[first] - identity[second]


def certificate_matrices(first, second, coherence, phases):
    """K and the Laplacian, with weights that sum to 1."""
    weights, errors = abs(coherence) / abs(coherence).sum(), residuals(first, second, coherence, phases)
    upper = np.zeros((len(phases), len(phases)), complex)
    np.add.at(upper, (first, second), weights * np.exp(1j * errors))
    both, edges = upper + upper.conj().T, incidence(first, second)
    return np.diag(both.real.sum(axis=1)) - both, edges.T @ (weights[:, None] * edges)


def many_starts(first, second, coherence, rng, starts=100, sweeps=60):
    """Coordinate descent on the chord cost from random starts, for (problems, baselines) coherences.

    Returns the (problems, starts) costs and the (problems, starts, antennas) phases.
    """
    antennas = max(first.max(), second.max()) + 1
    matrix = np.zeros((len(coherence), antennas, antennas), complex)
    matrix[:, first, second] = coherence
    matrix += matrix.conj().transpose(0, 2, 1)
    gains = np.exp(2j * np.pi * rng.random((len(coherence), antennas, starts)))
    for _, i in itertools.product(range(sweeps), range(antennas)):
        pull = (matrix[:, i, None] @ gains)[:, 0]
        gains[:, i] = pull / abs(pull)
    phases = np.angle(gains).transpose(0, 2, 1)
    return chord_cost(first, second, coherence[:, None], phases), phases


def all_arc_minima(first, second, coherence):
    """The (minima, baselines) residuals of every local minimum of the arc cost, by rising cost.

    Whole turns on a spanning tree only shift antennas, so they are fixed at 0. Residuals within half a turn add up
    to less than half a turn per baseline around a loop, which bounds the turns of the rest: try them all.
    """
    weights, edges = abs(coherence), incidence(first, second)
    fit = np.linalg.pinv(np.sqrt(weights)[:, None] * edges, rcond=1e-12) * np.sqrt(weights)
    chosen, tree = [], np.zeros((0, edges.shape[1]))
    for k in np.argsort(np.minimum(first, second), kind="stable"):
        if np.linalg.matrix_rank(np.vstack([tree, edges[k]])) > len(tree):
            chosen.append(k)
            tree = edges[chosen]
    free = np.setdiff1d(np.arange(len(first)), chosen)
    paths = np.rint(edges[free] @ np.linalg.pinv(tree))
    closures = wrap(np.angle(coherence)[free] - paths @ np.angle(coherence)[chosen])
    reach = (abs(paths).sum(axis=1).astype(int) + 1) // 2
    turns = np.indices(2 * reach + 1).reshape(len(reach), np.prod(2 * reach + 1)).T - reach
    unwrapped = np.zeros((len(turns), len(first)))
    unwrapped[:, free] = closures - 2 * np.pi * turns
    errors = unwrapped - unwrapped @ (edges @ fit).T
    errors = errors[abs(errors).max(axis=1) < np.pi]
    return errors[np.argsort(errors**2 @ weights)]
