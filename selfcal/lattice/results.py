"""What a search returns."""

import operator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Candidates:
    """The integer vectors that one search found, best first.

    Attributes
    ----------
    points : (k, n) int64
    costs : (k,) float
        ``q`` of each point, ascending.
    complete : bool
        Whether it is proved that no point was missed. If not, these are the best found before the search stopped.
    nodes : int
        The number of nodes of the search tree that were visited.
    """

    points: Integers
    costs: Floats
    complete: bool
    nodes: int


@dataclass(frozen=True, eq=False)
class Batch:
    """The searches around m centres. ``batch[i]`` is the `Candidates` of centre i.

    Attributes
    ----------
    points : (m, count, n) int64
    costs : (m, count) float
        Ascending along each row. Infinite where fewer than `count` points were found; the point there means nothing.
    complete : (m,) bool
    nodes : (m,) int64
    """

    points: Integers
    costs: Floats
    complete: NDArray[np.bool_]
    nodes: Integers

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, index: int) -> Candidates:
        costs = self.costs[operator.index(index)]
        found = costs.searchsorted(np.inf)
        points = self.points[index, :found].copy()
        return Candidates(points, costs[:found].copy(), bool(self.complete[index]), int(self.nodes[index]))
