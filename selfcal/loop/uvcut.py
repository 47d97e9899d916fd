"""Leaving out of the solve the short baselines that see flux which the model lacks. They are still corrected."""

from __future__ import annotations

import numpy as np

from selfcal.gains.terms import Chain
from selfcal.loop.policy import POLICY
from selfcal.loop.summed import SummedData
from selfcal.loop.validation import CrossValidation


def baseline_lengths(data: SummedData) -> np.ndarray:
    """Give the distance between the antennas of each baseline, in metres."""
    places, graph = data.workspace.metadata.antenna_positions, data.cells.graph
    return np.nan_to_num(np.linalg.norm(places[graph.antenna1] - places[graph.antenna2], axis=1))


def beyond(data: SummedData, shortest: float) -> SummedData:
    """Give the sums of the baselines of at least some metres."""
    return data.only(baseline_lengths(data) >= shortest) if shortest else data


def choose_cut(trials: CrossValidation, chain: Chain) -> float:
    """Give the cut in metres, 0 for none, with which a chain best predicts the longer half of the baselines."""
    data, lengths = trials.data, baseline_lengths(trials.data)
    present = np.count_nonzero(data.sums.count, axis=(0, 1, 2)) > 0
    cuts = [float(f"{cut:.2g}") for cut in np.quantile(lengths[present], POLICY.uv_cuts)]
    long = lengths >= max(cuts)
    misfit = trials.misfit_of_baselines(trials.score(chain))
    short = misfit[(lengths < cuts[len(cuts) // 2]) & np.isfinite(misfit)]
    far = misfit[long & np.isfinite(misfit)]
    if not (len(short) and len(far)) or short.mean() < POLICY.short_excess * far.mean():
        return 0.0

    active = data.cells.graph.total(present[None])[0] > 0
    left = (data.cells.graph.total((present & (lengths >= cut))[None])[0][active].min() for cut in cuts)
    if not (cuts := [cut for cut, count in zip(cuts, left, strict=True) if count >= POLICY.fewest_baselines]):
        return 0.0
    best, cut = CrossValidation(data, long).score(chain), 0.0
    for candidate in cuts:
        score = CrossValidation(beyond(data, candidate), long).score(chain)
        gained = (score.power - score.misfit) - (best.power - best.misfit)
        if gained > max(POLICY.least_chi_square * score.noise, POLICY.least_progress * best.misfit):
            best, cut = score, candidate
    return cut
