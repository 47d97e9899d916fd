"""Closure phases averaged over time. The atmosphere cancels in them, so the average can outlast its coherence time."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from selfcal.phase.checks import checked_baselines, checked_coherence
from selfcal.phase.data import prepare
from selfcal.phase.trees import grow_trees, heaviest_tree, residuals_of


def average_closures(
    antenna1: ArrayLike, antenna2: ArrayLike, coherence: ArrayLike, antennas: int | None = None
) -> NDArray[np.complex128]:
    """Average the closure phasors ``exp(i C phi_t)`` over time, on one spanning tree.

    The tree is that of greatest summed ``|X|``. A loop counts at the times when all its baselines have data.

    Parameters
    ----------
    antenna1, antenna2 : (baselines,) int
    coherence : (times, baselines) complex
        0 where a baseline has no data.
    antennas : int, optional

    Returns
    -------
    (baselines,) complex
        One problem for `solve_phases`, whatever the antenna phases were at each time. Its phase is 0 on the tree and
        the mean closure phase elsewhere. Its size is the summed ``|X|``, times the length of the mean phasor off the
        tree, so that a loop which does not cohere has little weight.

        The phases solved from it are therefore *corrections*, to add at each time to the phases that fit the tree.
        Its residuals are what the model fails to explain on each baseline.
    """
    first, second, antennas = checked_baselines(antenna1, antenna2, antennas)
    data = prepare(first, second, np.atleast_2d(checked_coherence(coherence, first.size, many=True)))
    present = data.weights > 0
    strength = np.sum(data.amplitudes, axis=0, where=present)
    in_tree = heaviest_tree(first, second, strength, antennas).in_tree
    tree_phases, piece = grow_trees(first, second, (present & in_tree).astype(float), data.phases, antennas)
    closed = present & (piece[:, first] == piece[:, second]) & (piece[:, first] >= 0)
    phasors = np.sum(np.exp(1j * residuals_of(first, second, data.phases, tree_phases)), axis=0, where=closed)
    mean = phasors / np.maximum(closed.sum(axis=0), 1)
    return np.where(in_tree, strength, mean * np.sum(data.amplitudes, axis=0, where=closed))
