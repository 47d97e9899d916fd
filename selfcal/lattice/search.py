"""Schnorr-Euchner enumeration with cached partial sums (Ghasemmehdi and Agrell 2011).

With ``covariance = L diag(d) L'``, component i has the conditioned centre ``t_i = centre_i - sum_(j<i) L_ij e_j``
and the residual ``e_i = t_i - v_i``, and the cost is ``sum e_i^2 / d_i``. The search goes depth first from component
0, tries integers by rising distance from ``t_i``, and turns back when the partial cost reaches the bound.
"""

import numpy as np

from selfcal._jit import kernel
from selfcal.lattice.results import Batch, Floats, Integers


def search(lower: Floats, variances: Floats, centres: Floats, count: int, bound: float, budget: int) -> Batch:
    """Find, for each row of `centres`, the `count` points of least cost below `bound`.

    The first descent, which ends at the Babai point, is finished whatever the `budget` of nodes.
    """
    m, n = centres.shape
    batch = Batch(np.zeros((m, count, n), np.int64), np.empty((m, count)), np.ones(m, np.bool_), np.zeros(m, np.int64))
    if n == 0:
        batch.costs[:] = np.inf
        batch.costs[:, 0] = 0.0
    else:
        _search(lower, variances, centres, bound, budget, batch.points, batch.costs, batch.complete, batch.nodes)
    return batch


@kernel(fastmath={"contract"})
def _search(
    lower: Floats,
    variances: Floats,
    centres: Floats,
    bound: float,
    budget: int,
    points: Integers,
    costs: Floats,
    complete: np.ndarray,
    nodes: Integers,
) -> None:
    m, count, n = points.shape
    sums = np.empty((n, n))  # sums[i, j] = centre_i - sum_(k<j) L_ik e_k, so that t_i = sums[i, i]
    held = np.empty((count, n))
    levels = np.empty((5, n))
    weight, value, step, residual, above = levels[0], levels[1], levels[2], levels[3], levels[4]
    stale = np.empty(n, np.int64)  # the first residual that has changed since row i of the sums was computed
    slots = np.empty(count, np.int64)
    for i in range(n):
        weight[i] = 1.0 / variances[i]
    for item in range(m):
        heap = costs[item]  # worst first, and filled with the bound, so its top is always the search radius
        for k in range(count):
            heap[k] = bound
            slots[k] = k
        for i in range(n):
            sums[i, 0] = centres[item, i]
            stale[i] = 0
        radius, visited, i, cost, descend = bound, 0, -1, 0.0, True
        while True:
            if descend:
                i += 1
                start = stale[i]
                centre = sums[i, start]
                for j in range(start, i):
                    centre -= lower[i, j] * residual[j]
                    sums[i, j + 1] = centre
                if i + 1 < n and start < stale[i + 1]:
                    stale[i + 1] = start
                stale[i] = i - 1 if i > 0 else 0
                above[i] = cost
                value[i] = np.floor(centre + 0.5)
                error = centre - value[i]
                step[i] = 1.0 if error >= 0.0 else -1.0
            else:
                if visited >= budget:
                    complete[item] = False
                    break
                value[i] += step[i]
                step[i] = -step[i] - (1.0 if step[i] > 0.0 else -1.0)
                error = sums[i, i] - value[i]
            visited += 1
            residual[i] = error
            cost = above[i] + error * error * weight[i]
            descend = cost < radius
            if not descend:
                i -= 1
                if i < 0:
                    break
            elif i == n - 1:
                for j in range(n):
                    held[slots[0], j] = value[j]
                heap[0] = cost
                _sift(heap, slots, count)
                radius = heap[0]
                descend = False
        nodes[item] = visited
        for k in range(count - 1, -1, -1):
            heap[0], heap[k] = heap[k], heap[0]
            slots[0], slots[k] = slots[k], slots[0]
            _sift(heap, slots, k)
            if heap[k] < bound:
                for j in range(n):
                    points[item, k, j] = held[slots[k], j]
            else:
                heap[k] = np.inf


@kernel
def _sift(heap: Floats, slots: Integers, size: int) -> None:
    """Restore the order of a max-heap whose top has been replaced."""
    parent = 0
    while 2 * parent + 1 < size:
        child = 2 * parent + 1
        if child + 1 < size and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= heap[parent]:
            break
        heap[parent], heap[child] = heap[child], heap[parent]
        slots[parent], slots[child] = slots[child], slots[parent]
        parent = child
