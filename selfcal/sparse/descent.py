"""From a start to a finished fit. The error floor falls as the sky improves, so that coarse structure comes first."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from selfcal.sparse import growth
from selfcal.sparse.joint import Fit, Linear
from selfcal.sparse.sky import MaxEntImage

MOST_ROUNDS = 30
EARLY_ROUNDS = 4
"""So long the amplitude prior stays as it is, or the gains would learn to stand in for what the sky still lacks."""
STEPS = 6
"""Gauss-Newton steps in a round. Only the last round needs to converge."""
SETTLED = 0.05
"""A round that adds nothing, and changes the variances by less than this share, has changed nothing."""
SMOOTH_ROUNDS = 14
COOLING_ROUNDS = 8
"""In these a lattice's errors are estimated. They are then held, or the floor would rise as the image is smoothed."""
REPEATS = 4.0
"""Errors that do not close last for about this many averages, which so count as one against the entropy."""
COOLING = 0.6
"""A lattice can fit almost anything, so its floor falls by no more than this factor in a round."""


def grow(fit: Fit, reach: float, unsmear: Callable[[Fit], Fit], first: int = 0) -> Fit:
    """Add and drop components until the residuals ask for no more. `first` counts the rounds already done."""
    idle = 0
    for number in range(first, MOST_ROUNDS):
        fit = fit.improved(STEPS, 1.0)
        count, variance = len(fit.sky.gaussians), fit.variance
        fit = fit.reweighted(prior=number >= EARLY_ROUNDS)
        if number in (EARLY_ROUNDS, 2 * EARLY_ROUNDS):
            fit = unsmear(fit)
        linear = Linear(fit)
        if (fewer := growth.pruned(fit, linear)) is not fit:
            linear = Linear(fit := fewer.improved(2, 1.0))
        fit = growth.grown(fit, linear, reach, 2 + count // 3)
        changed = len(fit.sky.gaussians) > count or abs(np.log(fit.variance / variance).mean()) > SETTLED
        if (idle := 0 if changed or number < EARLY_ROUNDS else idle + 1) == 2:
            break
    return fit.improved(2 * STEPS)


def smooth(fit: Fit, unsmear: Callable[[Fit], Fit], first: int = 0) -> Fit:
    """Fit a lattice, with the weight of the entropy at which the data are likeliest.

    That is where the penalty equals the number of well-measured parameters (Gull 1989). The last rounds raise it by
    `REPEATS`.
    """
    for number in range(first, SMOOTH_ROUNDS):
        fit = fit.improved(STEPS, 1.0)
        linear, sky, last = Linear(fit), fit.sky, fit.floor
        assert isinstance(sky, MaxEntImage)
        wanted = linear.measured() * (REPEATS if number >= COOLING_ROUNDS else 1)
        sky = replace(sky, weight=sky.weight * float(np.clip(wanted / max(sky.prior()[0], 1e-9), 0.5, 2)))
        if number < COOLING_ROUNDS:
            fit = fit.reweighted(prior=number >= EARLY_ROUNDS, linear=linear)
            share, flux = max(fit.floor.share, COOLING * last.share), max(fit.floor.flux, COOLING * last.flux)
            fit = replace(fit, floor=replace(last, share=share, flux=flux))
        fit = replace(fit, sky=sky.refocused() if number >= EARLY_ROUNDS else sky)
        if number == EARLY_ROUNDS:
            fit = unsmear(fit)
    return fit.improved(2 * STEPS)
