"""The compiled kernels against brute force on small random multigraphs."""

import subprocess
import sys
from itertools import combinations

import numpy as np

from selfcal.graph import spanning_tree
from selfcal.graph.tree import on_loop, potentials, spanning_forest


def random_graphs(count, most_edges=14):
    """With self-loops, parallel edges, isolated vertices and several components."""
    rng = np.random.default_rng(1)
    for _ in range(count):
        vertices = int(rng.integers(1, 10))
        tail, head = rng.integers(vertices, size=(2, rng.integers(most_edges + 1)))
        yield rng, tail, head, vertices


def flood(tail, head, edges, vertices):
    label = list(range(vertices))
    for _ in range(vertices):
        for edge in edges:
            label[tail[edge]] = label[head[edge]] = min(label[tail[edge]], label[head[edge]])
    return label


def test_forest_takes_exactly_the_listed_edges_that_join_components():
    for rng, tail, head, vertices in random_graphs(200):
        order = rng.permutation(tail.size)[: rng.integers(tail.size + 1)]
        in_tree, component = spanning_forest(tail, head, order, vertices)
        labels = [flood(tail, head, order[:i], vertices) for i in range(order.size + 1)]
        joining = [edge for i, edge in enumerate(order) if labels[i] != labels[i + 1]]
        assert np.flatnonzero(in_tree).tolist() == sorted(joining)
        assert component.tolist() == labels[-1]


def test_weighted_tree_is_the_heaviest():
    for rng, tail, head, vertices in random_graphs(60, most_edges=8):
        weights = rng.integers(4, size=tail.size)
        tree = spanning_tree(tail, head, vertices, weights=weights)
        forests = combinations(range(tail.size), tree.tree_edges.size)
        spanning = [list(edges) for edges in forests if flood(tail, head, edges, vertices) == tree.component.tolist()]
        assert weights[tree.tree_edges].sum() == max(weights[edges].sum() for edges in spanning)


def test_ties_go_to_the_lower_edge_index():
    tail, head = np.triu_indices(30, 1)
    assert spanning_tree(tail, head, weights=np.ones(tail.size)).tree_edges.tolist() == list(range(29))


def test_potentials_are_exact_beyond_the_precision_of_floats():
    for rng, tail, head, vertices in random_graphs(200):
        values, root = rng.integers(-(2**58), 2**58, tail.size), int(rng.integers(vertices))
        in_tree, component = spanning_forest(tail, head, rng.permutation(tail.size), vertices)
        potential = potentials(tail, head, in_tree, values, vertices, root)
        assert np.array_equal((potential[tail] - potential[head])[in_tree], values[in_tree])
        assert not potential[np.where(component == component[root], root, component)].any()


def test_a_vertex_is_on_a_loop_if_one_of_its_edges_is_no_bridge():
    for _, tail, head, vertices in random_graphs(300):
        expected = np.zeros(vertices, bool)
        for edge in range(tail.size):
            label = flood(tail, head, np.delete(np.arange(tail.size), edge), vertices)
            if label[tail[edge]] == label[head[edge]]:
                expected[[tail[edge], head[edge]]] = True
        assert np.array_equal(on_loop(tail, head, vertices), expected)


def test_an_empty_graph_has_no_vertices():
    tree = spanning_tree([], [])
    assert tree.potentials([]).shape == on_loop(tree.tail, tree.head, 0).shape == (0,)


def test_import_adds_nothing_of_scipy_to_what_numba_loads():
    module = "selfcal.graph.tree"
    code = f"import numba, sys; had = set(sys.modules); import {module}; print(*set(sys.modules) - had)"
    added = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert module in added
    assert not [name for name in added if name.startswith("scipy")]
