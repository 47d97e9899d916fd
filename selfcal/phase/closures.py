"""Closure phases of any order: one for each baseline outside the maximum-weight spanning tree."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from selfcal.errors import DataError
from selfcal.graph import SpanningTree
from selfcal.graph.integer import rank
from selfcal.phase.checks import checked_coherence
from selfcal.phase.data import prepare_one
from selfcal.phase.linear import Floats
from selfcal.phase.problem import Indices, Mask, arc
from selfcal.phase.trees import heaviest_tree, offending

_MOST_CELLS = 2**26  # in a matrix of closure size: half a gigabyte
_MOST_RANK_CELLS = 2**22


@dataclass(frozen=True, eq=False)
class ClosurePhases:
    """A complete, independent set of closure phases. What is costly is worked out when first asked for.

    Attributes
    ----------
    phases : (closures,) float
        Radians in (-pi, pi]: the sum of the baseline phases around each of `loops`. No antenna phase changes them.
    baselines : (closures,) int
        The index of the baseline that closes each loop, ascending.
    tree : (antennas - groups,) int
        The indices of the baselines of the spanning tree, ascending.
    """

    phases: Floats
    baselines: Indices
    tree: Indices
    _graph: SpanningTree = field(repr=False)
    _variances: Floats = field(repr=False)

    @cached_property
    def loops(self) -> list[list[int]]:
        """The antennas around each loop: those of its closure baseline in order, then back along the tree."""
        return self._graph.loops()

    @property
    def orders(self) -> Indices:
        """The number of baselines in each loop: 3 for a triangle."""
        return np.array([len(loop) for loop in self.loops], np.int64)

    def of(self, coherence: ArrayLike) -> Floats:
        """Give the closure phases of other values on these same loops, such as a model's or another time's.

        `coherence` is (baselines,) or (problems, baselines). A loop is NaN where a baseline of it is 0 or not finite.
        """
        values = checked_coherence(coherence, self._variances.size, many=True)
        absent = ~np.isfinite(values) | (values == 0)
        phases = arc(np.angle(np.where(absent, 1, values)) @ self.matrix.T)
        return np.where(absent @ (self.matrix != 0).T, np.nan, phases)

    @property
    def offending(self) -> Mask:
        """Whether each closure phase reaches 90 degrees, so that the model fails on its loop."""
        return offending(self.phases)

    @cached_property
    def matrix(self) -> Indices:
        """``C``, (closures, baselines), of 0 and +-1, with ``phases = arc(C @ angle(coherence))``."""
        if self.baselines.size * self._variances.size > _MOST_CELLS:
            raise DataError(f"{self.baselines.size} closure phases are too many for a dense matrix. Use their loops.")
        return self._graph.closure_matrix()

    @property
    def covariance(self) -> Floats:
        """``C W^-1 C'``, (closures, closures), where W holds the weights.

        For weights ``|X|`` this is in radians squared if a visibility of unit weight has unit variance in its real
        part, and each baseline is well above the noise.
        """
        return (self.matrix * self._variances) @ self.matrix.T

    @cached_property
    def triangle_rank(self) -> int:
        """How many independent closure phases the triangles alone give."""
        return _triangle_rank(self._graph)

    @property
    def missed_by_triangles(self) -> int:
        """How many closure phases are lost by using triangles alone."""
        return self.baselines.size - self.triangle_rank


def closure_phases(
    antenna1: ArrayLike,
    antenna2: ArrayLike,
    coherence: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    threshold: float = 0.0,
) -> ClosurePhases:
    """Find the ``baselines - antennas + groups`` closure phases, which hold all that no calibration can change.

    Triangles give fewer if baselines are missing: the longer loops keep the rest (Lannes & Prieur 2011).

    Parameters
    ----------
    antenna1, antenna2, coherence, weights, threshold
        As for `solve_phases`, for one problem. Plain visibilities serve as `coherence` too. Each pair of antennas
        may appear once.
    """
    data, antennas = prepare_one(antenna1, antenna2, coherence, weights, threshold)
    used = data.weights[0] > 0
    pairs = np.sort(np.stack([data.antenna1[used], data.antenna2[used]], axis=1), axis=1) @ [antennas, 1]
    distinct, counts = np.unique(pairs, return_counts=True)
    if counts.max() > 1:
        repeated = divmod(int(distinct[counts.argmax()]), antennas)
        raise DataError(f"The baseline {repeated} appears {counts.max()} times. Add its coherences into one.")
    graph = heaviest_tree(data.antenna1, data.antenna2, data.weights[0], antennas)
    absolute = data.amplitudes[0] if weights is None else np.asarray(weights, float)
    variances = np.divide(1, absolute, out=np.zeros(used.size), where=used)
    return ClosurePhases(arc(graph.closures(data.phases[0])), graph.closure_edges, graph.tree_edges, graph, variances)


def _triangle_rank(graph: SpanningTree) -> int:
    """A triangle with one closure baseline that is not yet spanned spans it. Exact algebra settles those left."""
    known = np.zeros((graph.vertices, graph.vertices), np.float32)
    tree, waiting = graph.tree_edges, graph.closure_edges
    spanned = tree
    while spanned.size:
        known[graph.tail[spanned], graph.head[spanned]] = known[graph.head[spanned], graph.tail[spanned]] = 1
        touched = np.union1d(graph.tail[spanned], graph.head[spanned])
        joined = np.zeros(known.shape, bool)
        joined[touched] = known[touched] @ known > 0
        closed = (joined | joined.T)[graph.tail[waiting], graph.head[waiting]]
        spanned, waiting = waiting[closed], waiting[~closed]

    # Each waiting baseline gets a signed number, and each triangle becomes the three numbers around it.
    tail, head = graph.tail[waiting], graph.head[waiting]
    number = np.zeros(known.shape, np.int64)
    number[tail, head] = np.arange(1, waiting.size + 1)
    number -= number.T
    linked = (known > 0) | (number != 0)
    side, third = np.nonzero(linked[tail] & linked[head])
    triangles = np.stack([side + 1, number[head[side], third], number[third, tail[side]]], axis=1)
    once = ((triangles == 0) | (np.abs(triangles) >= triangles[:, :1])).all(axis=1)
    triangles = np.unique(np.sort(triangles[once], axis=1), axis=0)
    if len(triangles) * waiting.size > _MOST_RANK_CELLS:
        raise DataError("The graph is too large and too sparse to rank its triangles. Select fewer antennas.")
    matrix = np.zeros((len(triangles), waiting.size + 1), np.int64)
    np.put_along_axis(matrix, np.abs(triangles), np.sign(triangles), axis=1)
    return graph.closure_edges.size - waiting.size + (rank(matrix[:, 1:]) if len(triangles) else 0)
