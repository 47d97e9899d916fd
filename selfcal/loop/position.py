"""How far the gains move the sky, and whether the input data knew where it was.

A phase gradient across the array is a shift, which no closure quantity sees. The only witness of the position is the
input data, so they are correlated with the model as a function of the shift.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import imaging
from imaging.finding import peak_position
from imaging.grid import format_angle
from selfcal.gains.chain import ChainSolution
from selfcal.loop.baselines import baseline_vectors
from selfcal.loop.policy import POLICY
from selfcal.loop.remarks import Remarks, offset_in_words
from selfcal.loop.summed import SummedData

_PIXELS = 192  # a quarter of the finest fringe each
_MOST_CELLS = 200_000


@dataclass(frozen=True)
class Offset:
    """Where the input data of one observation show the model, in radians.

    `coherence` is the share of the calibrated flux that they show there, and `rival` that at the next best place.
    """

    east: float
    north: float
    coherence: float
    rival: float


def is_sure(coherence: float, rival: float, antennas: int) -> bool:
    """Compare the likelihoods of two places, as if each antenna had one error throughout, of unknown variance."""
    best, other = -np.log(np.clip([coherence, rival], 1e-9, 1 - 1e-9))  # the variances that would explain them
    return bool((antennas - 3) / 2 * np.log(other / best) > POLICY.position_likelihood)


def offsets(data: SummedData, solution: ChainSolution) -> list[Offset]:
    """Measure each observation that has gains and whose sums are held."""
    cells, found = data.cells, []
    for epoch in np.unique(cells.epoch[data.sums.intervals]):
        own = np.flatnonzero(cells.epoch[data.sums.intervals] == epoch)
        own = own[:: 1 + len(own) * cells.shape[1] * len(cells.graph.antenna1) // _MOST_CELLS]
        found.append(data.sums[own])
    chosen = np.concatenate([sums.intervals for sums in found])
    uvw, slot = baseline_vectors(data, chosen), np.full(len(cells.time), -1)
    slot[chosen] = np.arange(len(chosen))

    measured = []
    for sums in found:
        products = solution.evaluate(sums.intervals).products(cells.graph)
        calibrated = float(
            (sums.coherence * np.exp(-1j * np.angle(products)))
            .real[np.broadcast_to(products != 0, sums.count.shape)]
            .sum()
        )
        values = (sums.coherence * (products != 0)).sum(axis=2).swapaxes(1, 2).reshape(-1, cells.shape[1])
        if calibrated > 0:
            measured.append(
                _peak(uvw[slot[sums.intervals]].reshape(-1, 3), cells.layout.bands.centre, values / calibrated)
            )
    return measured


def remark_on_position(found: list[Offset], antennas: int, beam: float, *, placed: bool) -> Remarks:
    """Report the shifts. `placed` tells that the start took its position from the data; `beam` is in radians."""
    remarks, sure = Remarks(), [each for each in found if is_sure(each.coherence, each.rival, antennas)]
    if placed and found and not sure:
        text = (
            "The input phases are too poor to fix the position: another fits them nearly as well. The image may be "
            "shifted by a beam or more. Give a --model at the known position."
        )
        return Remarks(warnings=(text,))
    if len(sure) < len(found) or not found:
        return remarks
    places = np.array([each.east + 1j * each.north for each in found])
    moves = "; ".join(offset_in_words(-each.east, -each.north) for each in found)
    remarks = Remarks(
        choices=(("Position", f"the gains move the sky by about {moves}", "one sky must fit all the data"),)
    )
    if (apart := np.abs(places[:, None] - places).max()) > POLICY.notable_shift * beam:
        text = (
            f"The positions of the observations differ by about {format_angle(apart)}, and were aligned. To measure "
            "a motion, calibrate each by itself."
        )
        remarks += Remarks(warnings=(text,))
    if np.abs(places).min() > POLICY.notable_shift * beam:
        remarks += Remarks(warnings=(f"The gains change the position of the sky by about {moves}.",))
    return remarks


def _peak(uvw: np.ndarray, frequency: np.ndarray, values: np.ndarray) -> Offset:
    from scipy.ndimage import maximum_filter

    longest = np.hypot(*uvw[values.any(axis=1), :2].T).max(initial=0) * frequency.max() / imaging.grid.SPEED_OF_LIGHT
    if longest == 0:
        return Offset(0.0, 0.0, 1.0, 0.0)
    grid = imaging.Grid(_PIXELS, min(1 / (4 * longest), 1 / _PIXELS))
    match = imaging.grid_visibilities(grid, uvw, frequency, values, np.ones(values.shape, np.float32))
    summits = match[match == maximum_filter(match, 5)]
    return Offset(*peak_position(match, grid), float(match.max()), float(np.sort(np.append(summits, 0))[-2]))
