"""Schnorr-Euchner enumeration with cached partial sums (Ghasemmehdi and Agrell 2011).

With ``covariance = L diag(d) L'``, component i has the conditioned centre ``t_i = centre_i - sum_(j<i) L_ij e_j``
and the residual ``e_i = t_i - v_i``, and the cost is ``sum e_i^2 / d_i``. The search goes depth first from component
0, tries integers by rising distance from ``t_i``, and turns back when the partial cost reaches the bound.
"""

import numpy as np

from selfcal._jit import kernel
from selfcal.lattice.results import Batch, Floats, Integers

#: The kernel hands control back between centres after this many nodes, so that a long batch can be interrupted.
NODES_PER_CALL = 10_000_000


def search(
    lower: Floats,
    variances: Floats,
    basis: Integers,
    origins: Floats,
    centres: Floats,
    count: int,
    bound: float,
    budget: int,
    shares: Floats | float = 1.0,
) -> Batch:
    """Find, for each row of `centres`, the `count` points v of least cost below `bound`, as ``origin + v @ basis``.

    The first descent, which ends at the Babai point, is finished whatever the `budget` of nodes. Components 0 to i
    may use only ``shares[i]`` of the bound between them: anything below 1 makes the search quick but not exhaustive.
    """
    m, n = centres.shape
    points, costs = np.zeros((m, count, n), np.int64), np.empty((m, count))
    complete, nodes = np.empty(m, np.bool_), np.zeros(m, np.int64)
    if n == 0:
        costs[:], costs[:, 0], complete[:] = np.inf, 0.0, True
        return Batch(points, costs, complete, nodes)
    work = np.empty((6 + n + count, n)), np.empty(n, np.int64), np.empty(count, np.int64)
    work[0][0] = shares
    done = 0
    while done < m:
        done = _search(
            lower, variances, basis, origins, centres, bound, budget, done, points, costs, complete, nodes, *work
        )
    return Batch(points, costs, complete, nodes)


@kernel(fastmath={"contract"})
def _search(
    lower: Floats,
    variances: Floats,
    basis: Integers,
    origins: Floats,
    centres: Floats,
    bound: float,
    budget: int,
    first: int,
    points: Integers,
    costs: Floats,
    complete: np.ndarray,
    nodes: Integers,
    work: Floats,
    stale: Integers,
    slots: Integers,
) -> int:
    """Search around the centres from number `first` on, and return the number of the next one to do.

    ``sums[i, j] = centre_i - sum_(k<j) L_ik e_k`` is the cache, so that ``t_i = sums[i, i]``, and ``stale[i]`` is the
    first residual that has changed since row i of it was computed.
    """
    m, count, n = points.shape
    shares, weight, value, step, residual, above = work[0], work[1], work[2], work[3], work[4], work[5]
    sums, held = work[6:], work[6 + n :]
    for i in range(n):
        weight[i] = 1.0 / variances[i]
    total = 0
    for item in range(first, m):
        if total > NODES_PER_CALL:
            return item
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
                for column in range(np.uint64(start), np.uint64(i)):  # unsigned, so numba checks for no wrap-around
                    centre -= lower[i, column] * residual[column]
                    sums[i, column + np.uint64(1)] = centre
                if i + 1 < n and start < stale[i + 1]:
                    stale[i + 1] = start
                stale[i] = i - 1 if i > 0 else 0
                above[i] = cost
                value[i] = np.floor(centre + 0.5)
                error = centre - value[i]
                step[i] = 1.0 if error >= 0.0 else -1.0
            else:
                if visited >= budget:
                    break
                value[i] += step[i]
                step[i] = -step[i] - (1.0 if step[i] > 0.0 else -1.0)
                error = sums[i, i] - value[i]
            visited += 1
            residual[i] = error
            cost = above[i] + error * error * weight[i]
            descend = cost < radius * shares[i]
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
        complete[item], nodes[item] = i < 0, visited
        total += visited
        for k in range(count - 1, -1, -1):
            heap[0], heap[k] = heap[k], heap[0]
            slots[0], slots[k] = slots[k], slots[0]
            _sift(heap, slots, k)
            if not heap[k] < bound:
                heap[k] = np.inf
                continue
            for j in range(n):
                points[item, k, j] = origins[item, j]
            for i in range(n):
                times = int(held[slots[k], i])
                if times != 0:
                    for j in range(n):
                        points[item, k, j] += times * basis[i, j]
    return m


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
