"""`solve_phases`: antenna phases from the coherence of each baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from selfcal.errors import UsageError
from selfcal.phase.batch import solve_batch
from selfcal.phase.checks import (
    checked_baselines,
    checked_coherence,
    checked_threshold,
    checked_weights,
    no_usable_baseline,
)
from selfcal.phase.linear import Floats
from selfcal.phase.problem import Indices, Mask
from selfcal.phase.trees import residuals_of
from selfcal.phase.verdict import Verdict


@dataclass(frozen=True, eq=False)
class PhaseSolution:
    """Antenna phases, and how far to trust them. For many problems, every attribute gains a leading axis.

    Attributes
    ----------
    phases : (antennas,) float
        Radians in (-pi, pi]; 0 at the lowest antenna of each group, and for an antenna with no data.
    residuals : (baselines,) float
        ``arg X - a[antenna1] + a[antenna2]`` in (-pi, pi]; 0 for a baseline with no data.
    cost : float
        The weighted mean over the baselines used of ``4 sin^2(e / 2)``, or of ``e^2`` for the arc methods.
    certified : bool
        Whether it is proved that no phases cost less on the baselines used, to within 1e-8.
    gap : float
        No phases cost less than ``cost - gap``. It is 0 if certified.
    margin : float
        1 for perfect closure, near 0 when a rival may be close, and negative if the first proof fails. Moving the
        gains to ``z`` times these costs at least ``margin * mean(|z_i - z_j|^2)`` more, in the weighted mean.
    verdict : Verdict
    rival_cost, rival_chi_square : float
        The cost of the best other minimum found, and its excess in units of the noise. NaN if none was found.
    rival_phases : (antennas,) float
        Its phases, or the solution's if there is none.
    group : (antennas,) int
        The connected group, from 0; -1 for an antenna with no data. Phases compare only within a group.
    used : (baselines,) bool
        The baselines that entered the solution.
    """

    phases: Floats
    residuals: Floats
    cost: Any
    certified: Any
    gap: Any
    margin: Any
    verdict: Any
    rival_cost: Any
    rival_chi_square: Any
    rival_phases: Floats
    group: Indices
    used: Mask


def solve_phases(
    antenna1: ArrayLike,
    antenna2: ArrayLike,
    coherence: ArrayLike,
    *,
    method: str = "certified",
    weights: ArrayLike | None = None,
    threshold: float = 0.0,
    noise_variance: ArrayLike | None = None,
    drop_offenders: bool = False,
    antennas: int | None = None,
) -> PhaseSolution:
    """Find the antenna phases ``a`` that best fit ``arg X = a[antenna1] - a[antenna2]``.

    Parameters
    ----------
    antenna1, antenna2 : (baselines,) int
        Antennas count from 0. Groups with no baseline between them are solved apart.
    coherence : (baselines,) or (problems, baselines) complex
        ``X = sum(weight * data * conj(model))`` over the solution interval. Autocorrelations, and values that are
        0, masked or not finite, are left out.
    method : {"certified", "arc", "truncated"}
        ``certified`` minimises the chord cost, which is least squares on the visibilities. ``arc`` minimises the
        squared phase residuals. ``truncated`` is the recipe of Prieur (2014): it drops the baselines whose closure
        phase reaches 90 degrees, and minimises the arc cost of the rest.
    weights : float, shaped as `coherence`, optional
        To use in place of ``|X|``.
    threshold : float
        Leave out the baselines whose weight is below this share of the largest.
    noise_variance : float or (problems,) float, optional
        The variance of the real part of a visibility of unit weight, against which a rival is judged. The noise
        that the residuals imply is used if it is larger, or if none is given.
    drop_offenders : bool
        If the verdict is ambiguous, drop the offending closure baselines and solve again. The verdict is then
        `DROPPED`, the cost is that on all the baselines, and the rival is the proven minimum.
    antennas : int, optional
        By default one more than the highest antenna named.

    Returns
    -------
    PhaseSolution

    Examples
    --------
    >>> solution = solve_phases([0, 0, 1], [1, 2, 2], np.exp(1j * np.array([-0.5, -2.0, -1.5])))
    >>> solution.phases.round(3), solution.certified
    (array([0. , 0.5, 2. ]), True)
    """
    first, second, antennas = checked_baselines(antenna1, antenna2, antennas)
    values = checked_coherence(coherence, first.size, many=True)
    rows = np.atleast_2d(values)
    noise = None if noise_variance is None else np.asarray(noise_variance, float)
    if noise is not None and (noise.shape not in ((), rows.shape[:1]) or (noise < 0).any()):
        raise UsageError("noise_variance must not be negative. Give one value, or one for each problem.")
    batch = solve_batch(
        first,
        second,
        rows,
        antennas,
        method=method,
        weights=checked_weights(weights, values.shape),
        noise_variance=None if noise is None else np.broadcast_to(noise, len(rows)),
        threshold=checked_threshold(threshold),
        drop_offenders=drop_offenders,
        loops_only=False,
    )
    present = np.isfinite(rows) & (rows != 0) & (first != second)
    residuals = np.where(present, residuals_of(first, second, np.angle(rows), batch.phases), 0.0)
    results = {**vars(batch), "residuals": residuals}
    if values.ndim == 1:
        if batch.verdict[0] == Verdict.NONE:
            raise no_usable_baseline()
        results = {name: array[0] if array.ndim > 1 else array.item() for name, array in results.items()}
        results["verdict"] = Verdict(batch.verdict[0])
    return PhaseSolution(**results)
