"""The ambiguities of a graph whose edges come and go.

Each spell of unbroken lock on an edge is a *link*, with one integer ambiguity. The datum makes those of a spanning
tree *known*, and validated ones join them. The rest are *float*: variables of the recursion. Nothing is remembered
of a link once it has ended and left the recursion, so the cost of an epoch does not grow with time.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from selfcal.ambiguity.network.estimate import Conditional, Estimate, Names
from selfcal.ambiguity.network.recursive import RecursiveQR, Update
from selfcal.graph import SpanningTree, spanning_tree
from selfcal.graph.tree import Indices, Mask
from selfcal.lattice.results import Floats

#: Epochs for which an ambiguity that no longer gains data may still be fixed, unless told otherwise.
DEFAULT_PATIENCE = 20


@dataclass(frozen=True, eq=False)
class EpochGraph:
    """The links of one epoch. A link is named by a tuple whose last item is the epoch at which its lock began."""

    vertices: Names
    links: tuple[tuple, ...]
    tail: Indices
    head: Indices
    root: int

    def forest(self, order: Sequence[int] | Indices | None = None) -> SpanningTree:
        """Span the vertices with these links, first choice first."""
        return spanning_tree(self.tail, self.head, len(self.vertices), order=order, root=self.root)

    def cut_off(self, order: Sequence[int] | Indices | None = None) -> Names:
        """The vertices that these links do not join to the root."""
        component = self.forest(order).component
        return tuple(self.vertices[i] for i in np.flatnonzero(component != component[self.root]))


@dataclass(frozen=True, eq=False)
class Tracker:
    """The state of the ambiguities at one epoch. Like `RecursiveQR` it never changes; each step returns a new one.

    Attributes
    ----------
    state : RecursiveQR
    graph : EpochGraph
    known : mapping from link to int
        The ambiguities of the present links that are in the tree or held.
    ended : mapping from link to int
        For each float link that has ended, the number of epochs that it has missed.
    adrift : int
        For how many epochs in a row the known links have not joined all vertices.
    jumped : tuple
        The vertices whose potentials took on a new integer offset at this epoch.
    steps : tuple of Conditional
        The way back through the transitions of this epoch.
    """

    state: RecursiveQR = field(default_factory=RecursiveQR)
    graph: EpochGraph = field(default_factory=lambda: EpochGraph((), (), np.zeros(0, int), np.zeros(0, int), 0))
    known: Mapping[tuple, int] = field(default_factory=dict)
    ended: Mapping[Hashable, int] = field(default_factory=dict)
    adrift: int = 0
    jumped: Names = ()
    steps: tuple[Conditional, ...] = ()

    def prune(self, patience: int | None) -> "Tracker":
        """Begin an epoch by giving up on what has gained no data for more than `patience` epochs."""
        tracker = replace(self, jumped=(), steps=())
        if patience is None:
            return tracker
        if self.adrift > patience:
            tracker = tracker._change_tree()
        if stale := [link for link, missed in self.ended.items() if missed > patience]:
            ended = {link: missed for link, missed in self.ended.items() if missed <= patience}
            tracker = replace(tracker._after(*tracker.state.drop(stale)), ended=ended)
        return tracker

    def follow(self, graph: EpochGraph, lost_lock: Mask, weights: Floats) -> "Tracker":
        """Move on to a connected graph whose links are all named as if they began now.

        Links that were there before and kept lock get their old names back. The tree then grows by the heaviest
        new links that join what the continuing ones leave apart, which keeps the design of full rank.
        """
        before = {link[:-1]: link for link in self.graph.links}
        continues = np.array([link[:-1] in before for link in graph.links], bool) & ~lost_lock
        links = tuple(before[link[:-1]] if old else link for link, old in zip(graph.links, continues, strict=True))
        graph = replace(graph, links=links)
        old, new = np.flatnonzero(continues), np.flatnonzero(~continues)

        known = {link: self.known[link] for link in links if link in self.known}
        jumped = set(self.jumped)
        if new.size:
            tree = graph.forest(np.concatenate([old, new[np.argsort(-weights[new], kind="stable")]]))
            known |= {links[i]: 0 for i in new[tree.in_tree[new]]}
            jumped |= set(graph.cut_off(old)) & set(self.graph.vertices)
        gone = set(self.graph.links).difference(links, self.known)
        ended = {
            link: self.ended.get(link, 0) + 1 for link in self.state.variables if link in gone or link in self.ended
        }
        return replace(
            self, graph=graph, known=known, ended=ended, jumped=tuple(v for v in graph.vertices if v in jumped)
        )

    def observe(
        self,
        data: Floats,
        response: Floats,
        local: Mapping[Hashable, Floats],
        shared: Mapping[Hashable, Floats] | None = None,
        dependent_rows: int = 0,
    ) -> Update:
        """Solve the epoch. `response` (rows, links) is the change of the whitened data per cycle of each link."""
        links = self.graph.links
        known = np.array([self.known.get(link, 0) for link in links], float)
        floats: dict[Hashable, Floats] = {
            link: response[:, i] for i, link in enumerate(links) if link not in self.known
        }
        shared = {**floats, **(shared or {})}
        return self.state.update(data - response @ known, local=local, shared=shared, dependent_rows=dependent_rows)

    @property
    def floats(self) -> Names:
        """The links whose ambiguities are yet to be fixed."""
        return (*(link for link in self.graph.links if link not in self.known), *self.ended)

    def accept(self, update: Update, held: Mapping[Hashable, int]) -> "Tracker":
        """End the epoch with this solution, and hold the integers that were validated."""
        tracker = self._after(update.state, update.conditional)
        if held:
            known = {**self.known, **{link: held[link] for link in self.graph.links if link in held}}
            ended = {link: missed for link, missed in self.ended.items() if link not in held}
            tracker = replace(tracker._after(*update.state.hold(held)), known=known, ended=ended)
        fixed = tracker.fixed
        return replace(
            tracker, adrift=0 if fixed.all() or not self.graph.cut_off(fixed.nonzero()[0]) else self.adrift + 1
        )

    @property
    def fixed(self) -> Mask:
        """Whether each present link is known."""
        return np.array([link in self.known for link in self.graph.links], bool)

    def ambiguities(self, estimate: Estimate) -> Floats:
        """The ambiguity of each present link: the known value, or else the estimate."""
        return np.array(
            [self.known[link] if link in self.known else estimate[link] for link in self.graph.links], float
        )

    def _change_tree(self) -> "Tracker":
        """Take float links into the tree where it has broken.

        When a known link ends, the float links that bridge the gap share an integer about which no more data will
        come, and it can keep them from ever being fixed. The most precise of them is declared to be its rounded
        estimate. The others become closures of the new tree, free of that integer. The potentials beyond the gap
        take it up instead, so they jump if the rounding was wrong.
        """
        links, fixed, variables = self.graph.links, self.fixed, self.state.variables
        floats = np.flatnonzero(~fixed)
        estimate = self.state.estimate.select(links[i] for i in floats)
        tree = self.graph.forest(np.concatenate([np.flatnonzero(fixed), floats[np.argsort(estimate.sigmas)]]))
        taken = {int(i): round(estimate[links[i]]) for i in floats[tree.in_tree[floats]]}

        matrix, shift = np.eye(len(variables), dtype=np.int64), np.zeros(len(variables))
        closures = floats[~tree.in_tree[floats]]
        rows = [variables.index(links[i]) for i in closures]
        for edge, value in taken.items():
            move = tree.potentials(np.arange(len(links)) == edge)
            crossing = (move[tree.tail] - move[tree.head])[closures]
            matrix[rows, variables.index(links[edge])] = -crossing
            shift[rows] += crossing * value
        tracker = self._after(*self.state.transform(matrix, shift=shift))
        tracker = tracker._after(*tracker.state.drop(links[i] for i in taken))
        known = {**self.known, **{links[i]: value for i, value in taken.items()}}
        return replace(tracker, known=known, adrift=0, jumped=self.graph.cut_off(np.flatnonzero(fixed)))

    def _after(self, state: RecursiveQR, step: Conditional) -> "Tracker":
        return replace(self, state=state, steps=(*self.steps, step))
