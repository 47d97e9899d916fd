"""From a workspace to the arrays that the joint fit takes."""

from __future__ import annotations

import numpy as np

from selfcal.gains.intervals import Solint
from selfcal.gains.sums import join
from selfcal.gains.terms import Cells, Term
from selfcal.loop.policy import POLICY
from selfcal.modelfit.reading import sum_uv
from selfcal.sky.components import Components
from selfcal.sparse.averages import Samples
from selfcal.visibilities import SPEED_OF_LIGHT
from selfcal.workspace.coherence import gather
from selfcal.workspace.workspace import Workspace


def read_samples(workspace: Workspace, cells: Cells) -> Samples:
    """Give the data in the finest cells. Of a long observation they are evenly spread time ranges."""
    point = Components(np.ones(1), np.zeros((1, 2)))
    sums = join(list(gather(workspace, cells.layout, point, label="Summing")))
    places = np.asarray(sum(workspace.map(sum_uv, cells.layout)))[sums.intervals]
    usable = places[..., 2] > 0
    weight = (sums.model_power * usable[:, None, None]).reshape(len(places), -1, places.shape[1])
    vis = (sums.coherence / np.where(sums.model_power > 0, sums.model_power, 1)).reshape(weight.shape)
    most = max(POLICY.sparse_gains // len(np.union1d(cells.graph.antenna1, cells.graph.antenna2)), 1)
    seconds, across = POLICY.sparse_seconds, frozenset({"scan"})
    for length, combine in ((seconds, frozenset[str]()), (seconds, across), (2 * seconds, across)):
        interval = cells.interval_of(cells.layout_of(Term(solint=Solint(length), combine=combine)))[sums.intervals]
        if len(present := np.unique(interval[weight.any(axis=(1, 2))])) <= most:
            break
    present = present[np.linspace(0, len(present) - 1, min(len(present), most)).round().astype(int)]
    kept = np.isin(interval, present) & weight.any(axis=(1, 2))
    return Samples(
        vis[kept],
        weight[kept],
        (places[..., :2] / np.maximum(places[..., 2:], 1))[kept],
        np.repeat(cells.layout.bands.centre / SPEED_OF_LIGHT, cells.layout.hands),
        cells.time[sums.intervals][kept],
        np.searchsorted(present, interval[kept]),
        cells.graph.antenna1,
        cells.graph.antenna2,
    )
