"""A calibration of all epochs, and its conversion to other datums.

The data cannot tell biases w and ambiguities v from ``w + mu`` and ``v - B mu``, for any integers mu on the
vertices. A *datum* picks one member of this family (Lannes & Prieur 2013).
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from selfcal.errors import DataError, UsageError
from selfcal.graph import SpanningTree, spanning_tree
from selfcal.graph.tree import Indices, Mask
from selfcal.lattice.checks import real_array
from selfcal.lattice.results import Floats


class Vertex(NamedTuple):
    """A receiver or a satellite: `kind` is one of those two words."""

    kind: str
    name: Hashable

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class Link(NamedTuple):
    """A spell of unbroken lock, which began at the epoch `since`. It has one integer ambiguity."""

    receiver: Hashable
    satellite: Hashable
    since: int

    def __str__(self) -> str:
        return f"the link from receiver {self.receiver} to satellite {self.satellite} since epoch {self.since}"


def whole_numbers(values: ArrayLike, name: str, size: int) -> Indices:
    """A (size,) vector of integers, from such a vector or from one integer."""
    numbers = real_array(values, name)
    if numbers.shape not in ((), (size,)) or (numbers % 1).any():
        raise UsageError(f"{name} must be one whole number, or {size} of them")
    return np.broadcast_to(numbers, (size,)).astype(np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkSolution:
    """The ambiguities of all links and the biases of all epochs, in cycles.

    An observation is ``bias[tail] - bias[head] + ambiguity``. `NetworkCalibrator.solution` returns one of these;
    build one from the arrays of another program to compare the two.

    Attributes
    ----------
    vertices : tuple of Vertex
        A receiver or satellite stands here again after each absence or discontinuity, with a new integer offset.
    root : int
        The reference receiver, whose bias is 0 and is not listed.
    tail, head : (links,) int
        The receiver and the satellite of each link, as indices into `vertices`.
    since : (links,) int
        The first epoch of each link. A link starts anew where one of its vertices does.
    ambiguities, ambiguity_sigmas : (links,) float
        A fixed ambiguity is a whole number with a standard deviation of 0.
    bias_epoch, bias_vertex : (biases,) int
    biases, bias_sigmas : (biases,) float
        The standard deviations include the effect of ambiguities that are not fixed.
    """

    vertices: tuple[Vertex, ...]
    root: int
    tail: Indices
    head: Indices
    since: Indices
    ambiguities: Floats
    ambiguity_sigmas: Floats
    bias_epoch: Indices
    bias_vertex: Indices
    biases: Floats
    bias_sigmas: Floats

    def __post_init__(self) -> None:
        for sized, integers, reals in (
            ("ambiguities", ("tail", "head", "since"), ("ambiguities", "ambiguity_sigmas")),
            ("biases", ("bias_epoch", "bias_vertex"), ("biases", "bias_sigmas")),
        ):
            size = real_array(getattr(self, sized), sized, 1).size
            for name in integers + reals:
                values = real_array(getattr(self, name), name)
                if values.shape not in ((), (size,)):
                    raise UsageError(f"{name} has shape {values.shape}, but there are {size} {sized}")
                column = whole_numbers(values, name, size) if name in integers else np.full(size, values)
                object.__setattr__(self, name, column)
        self.tree()
        if set(self.bias_vertex.tolist()) | {self.root} != set(range(len(self.vertices))):
            raise UsageError("bias_vertex must name every vertex other than the root at least once, and nothing else")
        if (self.ambiguities[self.fixed] % 1).any():
            raise UsageError("an ambiguity with a standard deviation of 0 must be a whole number")

    @property
    def fixed(self) -> Mask:
        """Whether each ambiguity is fixed."""
        return self.ambiguity_sigmas == 0

    @property
    def links(self) -> list[Link]:
        """The links by name."""
        ends = zip(self.tail.tolist(), self.head.tolist(), self.since.tolist(), strict=True)
        return [Link(self.vertices[tail].name, self.vertices[head].name, since) for tail, head, since in ends]

    def tree(self, order: ArrayLike | None = None) -> SpanningTree:
        """A spanning tree from the links with these indices, first choice first.

        Links not listed follow, fixed ones first. ``tree.closures(ambiguities)`` are its closure ambiguities.
        """
        preferred = np.zeros(0, np.int64) if order is None else np.asarray(order)
        rest = np.argsort(~self.fixed, kind="stable")
        order = np.concatenate([preferred, rest[~np.isin(rest, preferred)]]) if preferred.size else rest
        return spanning_tree(self.tail, self.head, len(self.vertices), order=order, root=self.root)

    def shift(self, integers: ArrayLike) -> "NetworkSolution":
        """The equivalent solution with (vertices,) integers mu, 0 at the root, added to the biases."""
        move = whole_numbers(integers, "the shift", len(self.vertices))
        if move[self.root]:
            raise UsageError(f"the bias of {self.vertices[self.root]} is the reference: its shift must be 0")
        ambiguities = self.ambiguities - (move[self.tail] - move[self.head])
        return replace(self, ambiguities=ambiguities, biases=self.biases + move[self.bias_vertex])

    def with_datum(self, tree: SpanningTree, values: ArrayLike = 0) -> "NetworkSolution":
        """The equivalent solution whose ambiguities on ``tree.tree_edges`` are the integers `values`.

        With 0 the other ambiguities are the closure ambiguities of that tree. Other values give the ambiguity
        datum of Collins et al. (2010). The links of the tree must be fixed.
        """
        if not (np.array_equal(tree.tail, self.tail) and np.array_equal(tree.head, self.head)):
            raise UsageError("the tree belongs to another graph: take it from this solution's tree()")
        if not tree.connected:
            vertex = self.vertices[int(np.argmax(tree.component != tree.component[self.root]))]
            raise DataError(f"the tree does not join {vertex} to the reference: give a spanning tree")
        edges = tree.tree_edges
        if (loose := edges[~self.fixed[edges]]).size:
            raise DataError(f"{self.links[loose[0]]} is not fixed, so it cannot carry the datum: choose another tree")
        excess = np.zeros(self.tail.size, np.int64)
        excess[edges] = self.ambiguities[edges].astype(np.int64) - whole_numbers(values, "values", edges.size)
        move = tree.potentials(excess)
        return self.shift(move - move[self.root])

    def reference(self) -> "NetworkSolution":
        """The one equivalent solution in which every vertex's first bias lies in [-1/2, 1/2).

        It does not depend on the datum, so two correct programs agree on it, except at `doubtful` vertices.
        """
        move = np.zeros(len(self.vertices))
        first = self._first_biases()
        move[self.bias_vertex[first]] = -np.floor(self.biases[first] + 0.5)
        return self.shift(move)

    def doubtful(self, *, sigmas: float = 4.0) -> Indices:
        """The vertices whose first bias is within so many standard deviations of a half-integer.

        Two correct `reference` solutions can differ by one cycle there. Closures on a common tree still agree.
        """
        first = self._first_biases()
        return self.bias_vertex[first[np.abs(self.biases[first] % 1 - 0.5) <= sigmas * self.bias_sigmas[first]]]

    def _first_biases(self) -> Indices:
        order = np.argsort(self.bias_epoch, kind="stable")
        return order[np.unique(self.bias_vertex[order], return_index=True)[1]]
