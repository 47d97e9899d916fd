"""Minima in the order in which a user chooses among them."""

from dataclasses import replace
from typing import Any

import numpy as np

from selfcal.phase.minima import Minima, find_minima, minimum_near
from selfcal.phase.problem import arc
from selfcal.phase.trees import residuals_of

_SEARCHED = 10  # at least, so that a minimum keeps its number however few are listed
_SAME = 1e-3  # radians of residual


def ranked_minima(*, count: int | None = _SEARCHED, **problem: Any) -> Minima:
    """Do as `find_minima` does, but put first those that refine to the solver's best and to its rival.

    These two are added if the search has not led to them, unless a `max_residual` was given.
    """
    minima = find_minima(count=count and max(count, _SEARCHED), **problem)
    solution, items, leading = minima.solution, list(minima), []
    for phases in (solution.phases, solution.rival_phases)[: 1 + np.isfinite(solution.rival_cost)]:
        residuals = residuals_of(minima.antenna1, minima.antenna2, minima.baseline_phases, phases)
        apart = [np.abs(arc(item.refined_residuals - residuals))[minima.weights > 0].max() for item in items]
        if same := [index for index, each in enumerate(apart) if each < _SAME and index not in leading]:
            leading.append(same[0])
        elif problem.get("max_residual") is None:
            leading.append(len(items))
            items.append(minimum_near(minima, phases))
    order = [*leading, *(index for index in range(len(items)) if index not in leading)][:count]
    number: dict[int | None, int] = {old: new for new, old in enumerate(order)}
    ranked = (replace(items[old], returns_to=number.get(items[old].returns_to)) for old in order)
    return replace(minima, items=tuple(ranked))
