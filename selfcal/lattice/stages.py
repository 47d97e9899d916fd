"""How a hard search spends its budget.

A depth-first search with a loose radius can spend any budget on the last components and never revisit an early
mistake. So a search that does not end soon is interrupted by scouting passes, which follow only paths whose cost
accrues evenly (linear pruning: Gama, Nguyen and Regev 2010), under a radius that starts small and grows. They prove
nothing, but they find good points, and the exhaustive search then starts again with the radius that those give.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from selfcal.lattice.results import Batch, Candidates, Floats, Integers
from selfcal.lattice.search import search

#: A radius is widened by this share, so that a point whose cost is the radius is not lost to rounding.
RADIUS_SLACK = 1e-9
#: The first attempt gets this many nodes, or a quarter of the budget if that is less. Scouting gets another quarter.
FIRST_ATTEMPT = 200_000
#: Scouting is pointless with fewer nodes than this for each dimension, or when more points than this are wanted.
LEAST_DESCENTS, LARGEST_COUNT = 40, 100
#: Scouting starts at this share of the radius, which grows by this factor in each pass.
FIRST_SHARE, GROWTH = 0.1, 1.1
#: The share of its radius that a scout may spend ahead of an even pace.
HEAD_START = 0.1


def staged_search(
    lower: Floats,
    variances: Floats,
    basis: Integers,
    origins: Floats,
    centres: Floats,
    count: int,
    bound: float,
    budget: int,
) -> Batch:
    """`selfcal.lattice.search.search`, with the same answer if it completes, and a better one if not."""
    n = len(variances)
    if count > LARGEST_COUNT or budget < LEAST_DESCENTS * n:
        return search(lower, variances, basis, origins, centres, count, bound, budget)
    batch = search(lower, variances, basis, origins, centres, count, bound, min(budget // 4, FIRST_ATTEMPT))
    for i in (~batch.complete).nonzero()[0].tolist():
        again = partial(search, lower, variances, basis, origins[i : i + 1], centres[i : i + 1], count)
        found = _finish(again, batch[i], count, bound, budget)
        batch.points[i, : len(found.costs)], batch.costs[i, : len(found.costs)] = found.points, found.costs
        batch.complete[i], batch.nodes[i] = found.complete, found.nodes
    return batch


def _finish(again: Callable[..., Batch], found: Candidates, count: int, bound: float, budget: int) -> Candidates:
    def radius() -> float:
        return min(found.costs[-1] * (1 + RADIUS_SLACK), bound) if len(found.costs) == count else bound

    n = found.points.shape[1]
    shares = np.minimum(np.arange(1, n + 1) / n + HEAD_START, 1.0)
    stop, reach = found.nodes + budget // 4, FIRST_SHARE * radius()
    while 0 < reach < radius() and found.nodes < stop:
        reach *= GROWTH
        found = _merged(found, again(min(reach, radius()), stop - found.nodes, shares)[0], count)
    return _merged(found, again(radius(), budget - found.nodes)[0], count)


def _merged(earlier: Candidates, later: Candidates, count: int) -> Candidates:
    """The best of both, complete if the later search was."""
    points, costs = earlier.points, earlier.costs
    if len(later.costs):
        known = (later.points[:, None] == points).all(axis=2).any(axis=1)
        points, costs = np.vstack([points, later.points[~known]]), np.append(costs, later.costs[~known])
    best = np.argsort(costs, kind="stable")[:count]
    return Candidates(points[best], costs[best], later.complete, earlier.nodes + later.nodes)
