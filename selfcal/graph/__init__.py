"""Spanning trees, closures and exact integer algebra on directed multigraphs.

An edge runs from its *tail* to its *head*, and a vertex potential ``a`` gives it the value ``a[tail] - a[head]``.
The vertices are antennas and the edges baselines, or receivers and satellites and the links between them.
"""

from selfcal.graph.closure import SpanningTree, incidence_matrix, spanning_tree

__all__ = ["SpanningTree", "incidence_matrix", "spanning_tree"]
