"""Double differences of a network, and the way between them and closure ambiguities (Blewitt 1989).

The double difference of receivers a, b and satellites c, d is ``x(a,c) - x(a,d) - x(b,c) + x(b,d)``. Since a pair
can have several links over time, it is given by the indices of those four links, in that order.
"""

from collections import defaultdict
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from selfcal.ambiguity.network.solution import whole_numbers
from selfcal.errors import DataError, UsageError
from selfcal.graph import SpanningTree
from selfcal.graph.integer import determinant, independent_rows, unimodular_inverse
from selfcal.graph.tree import Indices
from selfcal.lattice.checks import real_array
from selfcal.lattice.results import Floats

SIGNS = np.array([1, -1, -1, 1])


def find_double_differences(tree: SpanningTree) -> Indices:
    """A largest independent set of double differences, as (count, 4) link indices.

    There are fewer than closure edges if some loop cannot be made up of loops of four links.
    """
    links_of = defaultdict(list)
    for link in np.sort(np.concatenate([tree.tree_edges, tree.closure_edges])).tolist():
        links_of[tree.head[link]].append(link)
    # For each pair of receivers, its single differences; one of them against each other spans the pair's loops.
    singles = defaultdict(list)
    for _, links in sorted(links_of.items()):
        for one, other in combinations(sorted(links, key=lambda link: tree.tail[link]), 2):
            if tree.tail[one] != tree.tail[other]:
                singles[tree.tail[one], tree.tail[other]].append((one, other))
    found = [(pair[0][0], ad, pair[0][1], bd) for _, pair in sorted(singles.items()) for ad, bd in pair[1:]]
    candidates = np.array(found, np.int64).reshape(-1, 4)
    return candidates[independent_rows(_closure_columns(tree, candidates))]


def to_double_differences(tree: SpanningTree, differences: ArrayLike, ambiguities: ArrayLike) -> Floats:
    """The (count,) double differences of the (links,) ambiguities. They are the same in every datum."""
    ambiguities = real_array(ambiguities, "ambiguities", 1)
    if ambiguities.size != tree.tail.size:
        raise UsageError(f"there are {ambiguities.size} ambiguities for {tree.tail.size} links: give one for each")
    return ambiguities[_checked(tree, differences)] @ SIGNS


def from_double_differences(
    tree: SpanningTree, differences: ArrayLike, values: ArrayLike, *, tree_values: ArrayLike = 0
) -> Indices:
    """The (links,) integer ambiguities that have these double differences, and `tree_values` on the tree.

    Raises
    ------
    DataError
        Unless the set is unimodular: one double difference per closure edge, with a determinant of +-1 on those
        edges. Otherwise the values leave some ambiguity open, or may match no integers at all.
    """
    matrix, count = _closure_columns(tree, _checked(tree, differences)), tree.closure_edges.size
    if len(matrix) != count:
        raise DataError(
            f"{len(matrix)} double differences cannot stand for {count} closure ambiguities: give one for each, "
            "or keep to closures if the graph has too few loops of four links"
        )
    if (volume := abs(determinant(matrix))) != 1:
        raise DataError(
            f"these double differences are not unimodular: their determinant has size {volume}, not 1. "
            "Choose another set"
        )
    ambiguities = np.zeros(tree.tail.size, np.int64)
    ambiguities[tree.tree_edges] = whole_numbers(tree_values, "tree_values", tree.tree_edges.size)
    closures = unimodular_inverse(matrix) @ whole_numbers(values, "values", count).astype(object)
    ambiguities[tree.closure_edges] = closures.astype(np.int64) - tree.closures(ambiguities)
    return ambiguities


def _closure_columns(tree: SpanningTree, differences: Indices) -> Indices:
    """``Dc``, which turns closure ambiguities into double differences."""
    matrix = np.zeros((len(differences), tree.tail.size), np.int64)
    np.add.at(matrix, (np.arange(len(differences))[:, None], differences), SIGNS)
    return matrix[:, tree.closure_edges]


def _checked(tree: SpanningTree, differences: ArrayLike) -> Indices:
    links = np.asarray(differences)
    if not links.size:
        return np.zeros((0, 4), np.int64)
    if links.shape[1:] != (4,) or links.dtype.kind not in "iu" or links.min() < 0 or links.max() >= tree.tail.size:
        raise UsageError(f"give each double difference as a row of four link indices from 0 to {tree.tail.size - 1}")
    tail, head = tree.tail[links], tree.head[links]
    open_ = (tail[:, [0, 2]] != tail[:, [1, 3]]).any(axis=1) | (head[:, :2] != head[:, 2:]).any(axis=1)
    if open_.any():
        raise UsageError(f"links {links[open_][0].tolist()} are no double difference: give (a,c), (a,d), (b,c), (b,d)")
    return links
