"""The arc cost as a lattice problem (Lannes & Prieur 2011, 2013; Prieur 2014).

Choose a whole number of turns ``v`` for each closure baseline. With ``c`` the closure phases and ``vhat = c / 2 pi``,
the best antenna phases for that choice leave the arc cost ``g = 4 pi^2 (v - vhat)' Q (v - vhat)``, where
``Q = (C W^-1 C')^-1``. The global minimum is the lattice point nearest to ``vhat``, and the local minima are the
points whose residuals all lie within half a turn.
"""

from functools import cached_property

import numpy as np

from selfcal.lattice import Reduction
from selfcal.phase.linear import Floats
from selfcal.phase.problem import TURN, Indices, arc
from selfcal.phase.trees import heaviest_tree

#: The lattice is built with no weight below this share of the largest, to keep Q well conditioned.
_LATTICE_WEIGHT_FLOOR = 1e-9


class Wraps:
    """The turns on the closure baselines of one graph, and the antenna phases that go with them.

    All weights are positive. The closure baselines keep the order in which they were given. No matrix is formed
    until a method needs it.
    """

    def __init__(self, antenna1: Indices, antenna2: Indices, weights: Floats, phases: Floats, antennas: int) -> None:
        self.weights, self.phases = weights / weights.sum(), phases
        self.tree = heaviest_tree(antenna1, antenna2, weights, antennas)
        self.edges = self.tree.closure_edges
        self.tree_phases = self.tree.potentials(phases)
        self.closures = arc(self.tree.closures(phases))

    def across(self, antenna_phases: Floats) -> Floats:
        """``B a`` along the last axis."""
        return antenna_phases[..., self.tree.tail] - antenna_phases[..., self.tree.head]

    @property
    def centre(self) -> Floats:
        """``vhat``."""
        return self.closures / TURN

    @cached_property
    def loop_matrix(self) -> Floats:
        """``C``, (closure baselines, baselines)."""
        return self.tree.closure_matrix().astype(float)

    def lattice(self, weights: Floats | None = None) -> Reduction:
        """The reduced lattice of ``Q``, for these weights or others. Its costs are ``g / 4 pi^2``."""
        weights = self._floored if weights is None else weights
        return Reduction.from_covariance((self.loop_matrix / weights) @ self.loop_matrix.T)

    def phases_at(self, points: Indices) -> Floats:
        """The (k, antennas) phases ``a_tree + 2 pi B+ (vhat - v)`` of (k, closure baselines) `points`."""
        return self.tree_phases + (self.closures - TURN * points) @ self._fit

    def residuals_at(self, points: Indices) -> Floats:
        """The (k, baselines) residuals ``2 pi S (vhat - v)``, not wrapped."""
        response = -self.across(self._fit)
        response[np.arange(self.edges.size), self.edges] += 1
        return (self.closures - TURN * points) @ response

    def point_of(self, antenna_phases: Floats) -> Indices:
        """The turns ``v`` that the wrapped residuals of these phases imply: ``C e = c - 2 pi v``."""
        residuals = arc(self.phases - self.across(antenna_phases))
        return np.rint((self.closures - self.tree.closures(residuals)) / TURN).astype(np.int64)

    @cached_property
    def _floored(self) -> Floats:
        return np.maximum(self.weights, _LATTICE_WEIGHT_FLOOR * self.weights.max())

    @cached_property
    def _fit(self) -> Floats:
        """The closure columns of ``B+ = L^-1 B' W``, transposed: (closure baselines, antennas)."""
        incidence = self.tree.incidence_matrix().astype(float)
        weighted = incidence.T * self._floored
        fit = np.zeros((self.edges.size, self.tree.vertices))
        free = self.tree.component != np.arange(self.tree.vertices)
        fit[:, free] = np.linalg.solve(weighted @ incidence, weighted[:, self.edges]).T
        return fit
