"""The networks that several test files share, and the dense batch solution that serves as their oracle."""

from itertools import islice

import numpy as np

from selfcal.ambiguity.network import NetworkCalibrator, NetworkSolution, Vertex, simulate_network

# Vector T2 (Lannes & Prieur 2013): the satellites that each of four receivers sees at three epochs.
VISIBLE = [("124", "23", "1345", "34"), ("1247", "267", "12456", "345"), ("1247", "2678", "2456", "4578")]
PAIRS = [[(i, int(j)) for i, seen in enumerate(epoch, 1) for j in seen] for epoch in VISIBLE]


def ambiguity(i, j):
    return (i * i * j + 3 * j * j + i) % 11 - 5


def bias(vertex, k):
    if vertex.kind == "satellite":
        return -0.45 * vertex.name + 0.02 * k
    return 0.7 * (vertex.name - 1) + 0.01 * k if vertex.name > 1 else 0.0


def observations(k, *, noise=False, reverse=False):
    """Receivers, satellites and phases of vector T3 at epoch k = 1, 2 or 3."""
    i, j = np.transpose(PAIRS[k - 1][:: -1 if reverse else 1])
    clocks = [bias(Vertex("receiver", r), k) - bias(Vertex("satellite", s), k) for r, s in zip(i, j, strict=True)]
    return i, j, clocks + ambiguity(i, j) + noise * 0.01 * ((i + 2 * j * j + 3 * k * i * j) % 5 - 2)


def published_run(variance=1.0, **options):
    calibrator = NetworkCalibrator(1, keep_history=True)
    for k in (1, 2, 3):
        calibrator.update(*observations(k, **options), variance)
    return calibrator


def fixed_solution(pairs, ambiguities):
    """One epoch with zero biases on the links (receiver, satellite)."""
    vertices = sorted({Vertex("receiver", i) for i, _ in pairs} | {Vertex("satellite", j) for _, j in pairs})
    return NetworkSolution(
        vertices=tuple(vertices),
        root=0,
        tail=[vertices.index(("receiver", i)) for i, _ in pairs],
        head=[vertices.index(("satellite", j)) for _, j in pairs],
        since=0,
        ambiguities=ambiguities,
        ambiguity_sigmas=0,
        bias_epoch=0,
        bias_vertex=range(1, len(vertices)),
        biases=np.zeros(len(vertices) - 1),
        bias_sigmas=0.01,
    )


def simulated(count, **options):
    return list(islice(simulate_network(**options), count))


def calibrate(epochs, *, order=None, **options):
    """`order` maps the number of an epoch's observations to the order in which they are given."""
    calibrator, results = NetworkCalibrator("R00", keep_history=True, **options), []
    for data in epochs:
        rows = order(data.phases.size) if order else slice(None)
        columns = (column[rows] for column in (data.receivers, data.satellites, data.phases, data.variances))
        results.append(calibrator.update(*columns, lost_lock=data.lost_lock[rows]))
    return calibrator, results


def batch(design, data):
    """Least-squares values, covariance and residual sum, by the singular value decomposition."""
    assert np.linalg.matrix_rank(design) == design.shape[1]
    inverse = np.linalg.pinv(design)
    return inverse @ data, inverse @ inverse.T, np.sum((data - design @ inverse @ data) ** 2)
