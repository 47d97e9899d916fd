"""Closure averaging of weak data: each interval keeps its phases on a tree, and shares its closure phases."""

from dataclasses import replace

import numpy as np

from selfcal.gains.intervals import Intervals, Layout
from selfcal.gains.sums import Sums
from selfcal.phase.averaging import average_closures as mean_closures
from selfcal.phase.trees import grow_trees, heaviest_tree


def average_closures(sums: Sums, layout: Layout, longer: Intervals) -> Sums:
    """Give every solution interval the mean closure phases of the longer interval in which it starts."""
    first, second, antennas = layout.timeline.antenna1, layout.timeline.antenna2, layout.timeline.antennas
    owner = np.full(len(layout.intervals), len(longer))
    np.minimum.at(owner, layout.intervals.of_stamp, longer.of_stamp)
    averaged = replace(sums, terms=sums.terms.copy())
    for stretch in np.unique(owner[sums.intervals]):
        members = np.flatnonzero(owner[sums.intervals] == stretch)
        for band, hand in np.ndindex(sums.terms.shape[1:3]):
            cells = np.s_[members, band, hand]
            coherence = sums.coherence[cells]
            size = np.abs(coherence)
            in_tree = heaviest_tree(first, second, size.sum(axis=0), antennas).in_tree
            phases, piece = grow_trees(
                first, second, (in_tree & (size > 0)).astype(float), np.angle(coherence), antennas
            )
            share = mean_closures(first, second, coherence, antennas) / np.maximum(
                size.sum(axis=0), np.finfo(float).tiny
            )
            shared = size * share * np.exp(1j * (phases[:, first] - phases[:, second]))
            # Where the tree is broken there is no closure phase to share, and the data stand as they are.
            shared = np.where((piece[:, first] == piece[:, second]) & (piece[:, first] >= 0), shared, coherence)
            averaged.coherence[cells] = shared
            power = np.where(size > 0, sums.model_power[cells], 1)
            averaged.data_power[cells] += (np.abs(shared) ** 2 - size**2) / power  # keeps the scatter, and so the noise
    return averaged
