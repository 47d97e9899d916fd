"""The sums and the cross-validation of the latest model, which the choice of a chain and the rounds share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from selfcal._heap import release
from selfcal.gains.terms import Cells, Chain
from selfcal.loop.choice import Chooser
from selfcal.loop.options import LoopOptions
from selfcal.loop.policy import POLICY
from selfcal.loop.summed import SummedData, time_ranges
from selfcal.loop.uvcut import beyond
from selfcal.loop.validation import CrossValidation, Score
from selfcal.visibilities import SkyModel
from selfcal.workspace.workspace import Workspace

_START_MODELS = 2


@dataclass(frozen=True, eq=False)
class _Summed:
    """`by_cut` holds the cross-validation without the baselines under some metres."""

    model: SkyModel | None
    data: SummedData
    by_cut: dict[float, CrossValidation]


class Trials:
    """Sums the data against models, holding at most `limit` cells of each.

    Only the latest sums are kept, unless they are so small that those of the rival start models can stay too.
    """

    def __init__(self, workspace: Workspace, cells: Cells, options: LoopOptions, limit: int) -> None:
        self.cells, self._workspace, self._options, self._limit = cells, workspace, options, limit
        self.chooser = Chooser(cells, options, time_ranges(cells, limit)[1])
        self._known: list[_Summed] = []
        self._is_small = math.prod(cells.shape) * len(cells.graph.antenna1) < POLICY.small_cells

    def against(self, model: SkyModel | None, shortest: float = 0.0) -> CrossValidation:
        """Sum the data against a model, on the baselines of at least some metres."""
        latest = next((each for each in self._known if each.model is model), None)
        if latest is None:
            self._known = self._known[-_START_MODELS:] if self._is_small else []
            self._release()
            data = SummedData(self._workspace, self.cells, model, self._options.solver, self._limit)
            self._known.append(latest := _Summed(model, data, {}))
        if shortest not in latest.by_cut:
            latest.by_cut[shortest] = CrossValidation(beyond(latest.data, shortest))
        return latest.by_cut[shortest]

    def forget(self) -> None:
        self._known = []
        self._release()

    def _release(self) -> None:
        if not self._is_small:
            release()

    def best_phases(self, model: SkyModel | None) -> Score:
        trials = self.against(model)
        return trials.score(
            self.chooser.choose(trials, replace(self._options.step(amplitudes=False), free=False), Chain())
        )
