"""Integer least squares against RTKLIB and against the plain algorithms: python -m tests.benchmarks.ambiguity

Times are the least CPU time of repeated calls, on one thread, as medians over seeded problems. Ours are whole calls
from Python, checks included. RTKLIB's are of the C call alone, with its arrays filled beforehand.
"""

import time
from functools import partial

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from selfcal.ambiguity import bootstrapping, integer_least_squares, overlapping_blocks, vectorial_bootstrapping
from selfcal.lattice import Reduction, lll
from selfcal.lattice.factor import factorise
from selfcal.lattice.reduction import DEFAULT_OMEGA, split
from selfcal.lattice.search import search
from tests.ambiguity.problems import LAYOUTS, draw, gnss_covariance
from tests.ambiguity.rtklib import Lambda

DIMENSIONS = (12, 40, 100, 168)
#: Standard deviation of the ionospheric delay in metres, which grows with the length of a baseline.
BASELINES = {"short": 0.005, "medium": 0.03, "long": 0.1}
SEEDS = 7
#: The two programs take turns, so that a busy moment does not count against one of them.
TURNS = 8
#: A hundred times the default, which the hardest of these problems exceed.
BUDGET = 10**10


def timed(function, at_least=0.05):
    """The least time of a call, and its result."""
    least, start = np.inf, time.process_time()
    while True:
        before = time.process_time()
        result = function()
        least = min(least, time.process_time() - before)
        if time.process_time() - start >= at_least:
            return least, result


def problems(n, baseline, seeds=SEEDS):
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        covariance = gnss_covariance(rng, *LAYOUTS[n], ionosphere=BASELINES[baseline])
        yield covariance, *draw(rng, covariance)


size_reduce = lll._size_reduce


@numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")
def plain_reduce(lower, variances, maps, bounds, order, omega):
    """LLL as in the textbook and in LAMBDA: size-reduce the whole row before every test."""
    n, i = len(variances), 1
    while i < n:
        j = i - 1
        size_reduce(lower, maps, bounds, order, i, np.int64(0))
        rest = lower[i, j]
        first = variances[i] + rest * rest * variances[j]
        if not first < omega * variances[j]:
            i += 1
            continue
        coupling, share = rest * variances[j] / first, variances[i] / first
        variances[i], variances[j], lower[i, j] = share * variances[j], first, coupling
        order[i], order[j] = order[j], order[i]
        for k in range(j):
            lower[i, k], lower[j, k] = lower[j, k], lower[i, k]
        for k in range(i + 1, n):
            lower[k, j], lower[k, i] = coupling * lower[k, j] + share * lower[k, i], lower[k, j] - rest * lower[k, i]
        i = max(i - 1, 1)


@numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")
def plain_search(lower, variances, centre, budget):
    """The two least costs, with each conditioned centre summed afresh, by vector instructions."""
    n, weight = len(variances), 1 / variances
    conditioned, value, step, residual, above = np.empty((5, n))
    best, second, nodes, i, cost, descend = np.inf, np.inf, 0, -1, 0.0, True
    while descend or (i >= 0 and nodes < budget):
        if descend:
            i += 1
            total = 0.0
            for j in range(i):
                total += lower[i, j] * residual[j]
            conditioned[i], above[i] = centre[i] - total, cost
            value[i] = np.floor(conditioned[i] + 0.5)
            step[i] = 1.0 if conditioned[i] >= value[i] else -1.0
        else:
            value[i] += step[i]
            step[i] = -step[i] - (1.0 if step[i] > 0 else -1.0)
        nodes += 1
        residual[i] = conditioned[i] - value[i]
        cost = above[i] + residual[i] ** 2 * weight[i]
        descend = cost < second
        if not descend:
            i -= 1
        elif i == n - 1:
            best, second, descend = min(best, cost), max(best, cost), False
    return best, second


scalar_search = numba.njit(fastmath={"contract"}, error_model="numpy")(plain_search.py_func)


def against_rtklib():
    print("The best two candidates, against RTKLIB's lambda")
    print(
        "   n  baseline  RTKLIB ms  ours ms  speed-up (least)  RTKLIB gave up  we proved those  median ms  longest ms"
    )
    for n in DIMENSIONS:
        for baseline in BASELINES:
            both, abandoned = [], []
            for covariance, estimate, _ in problems(n, baseline):
                peer = Lambda(estimate, covariance)
                solve = partial(integer_least_squares, estimate, covariance, budget=BUDGET)
                ours, solution = timed(solve)
                if peer.run():
                    assert np.array_equal(solution.points, peer.result()[0])
                    turns = [[timed(call, 0.01)[0] for call in (peer.run, solve)] for _ in range(TURNS)]
                    both.append(np.min(turns, axis=0))
                else:
                    abandoned.append((solution.complete, ours))
            line = " " * 38
            if both:
                theirs, ours = 1e3 * np.transpose(both)
                ratios = theirs / ours
                line = f"{np.median(theirs):11.3f}{np.median(ours):9.3f}{np.median(ratios):10.1f} ({ratios.min():5.1f})"
            line += f"{len(abandoned):11d} of {SEEDS}"
            if abandoned:
                proved, ours = np.transpose(abandoned)
                line += f"{int(proved.sum()):17d}{1e3 * np.median(ours):11.1f}{1e3 * ours.max():12.1f}"
            print(f"{n:4d}  {baseline:8s}{line}")


def reduction_time(reduce, covariance):
    """Of the swaps and size reductions alone, from the same pivoted factors."""
    lower, variances, order = factorise(covariance, "covariance", pivot=True)
    n = len(order)
    fresh = lower, variances, np.array([np.eye(n)] * 2), np.ones((2, n)), order
    copying = timed(lambda: [array.copy() for array in fresh])[0]
    return timed(lambda: reduce(*(array.copy() for array in fresh), DEFAULT_OMEGA))[0] - copying


def against_plain():
    print("\nSpeed-up over the plain algorithms, compiled alike, on long baselines (searches of 5000 nodes and up)")
    print("   n  delayed reduction  cached search: over scalar sums  over vector sums")
    for n in DIMENSIONS:
        delayed, cached = [], []
        for covariance, estimate, _ in problems(n, "long"):
            delayed.append(reduction_time(plain_reduce, covariance) / reduction_time(lll._reduce, covariance))
            reduction = Reduction.from_covariance(covariance)
            factors, (origins, centres) = (reduction.lower, reduction.variances), split(reduction, estimate[None])
            ours, found = timed(partial(search, *factors, reduction.inverse.T, origins, centres, 2, np.inf, 10**6))
            if found.nodes[0] >= 5000:
                plain = [timed(partial(twin, *factors, centres[0], 10**6)) for twin in (scalar_search, plain_search)]
                np.testing.assert_allclose(plain[0][1], found.costs[0])
                cached.append([seconds / ours for seconds, _ in plain])
        searches = "{:33.1f}{:18.1f}".format(*np.median(cached, axis=0)) if cached else ""
        print(f"{n:4d}{np.median(delayed):19.1f}{searches}")


def in_blocks():
    print("\n2000 integers, in blocks of 200: seconds, and wrong integers")
    print("baseline  reduction  bootstrapping        cascade    overlapping  (reduction + cascade) / reduction")
    for baseline in ("short", "medium"):
        covariance, estimate, truth = next(problems(2000, baseline))
        reducing, reduction = timed(partial(Reduction.from_covariance, covariance))
        line, times = f"{baseline:8s}{reducing:11.2f}", []
        for estimator in (bootstrapping, vectorial_bootstrapping, overlapping_blocks):
            seconds, solution = timed(partial(estimator, estimate, reduction))
            line += (
                f"{seconds:8.3f} {np.count_nonzero(solution.points[0] != truth):5d}{' ' if solution.complete else '*'}"
            )
            times.append(seconds)
        print(f"{line}{1 + times[1] / reducing:35.2f}")
    print("* a block's search was cut short")


def main():
    covariance, estimate, _ = next(problems(12, "short"))
    reduction = Reduction.from_covariance(covariance)  # compile everything before it is timed
    reduction.nearest(estimate)
    reduction_time(plain_reduce, covariance)
    for twin in (plain_search, scalar_search):
        twin(reduction.lower, reduction.variances, estimate, 1)
    with threadpool_limits(1):
        against_rtklib()
        against_plain()
        in_blocks()


if __name__ == "__main__":
    main()
