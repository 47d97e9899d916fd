"""The rounds on a resolved sky. Each fits the sky with the gains, and then has the arc solver check every interval."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from selfcal._words import counted
from selfcal.gains.chain import ChainSolution
from selfcal.gains.correction import Calibration
from selfcal.gains.terms import Cells, Chain
from selfcal.joint.task import MOST_ROUNDS, Imaged, JointModel, JointTask
from selfcal.joint.terms import KINDS
from selfcal.loop.acceptance import Decision, decide
from selfcal.loop.choice import best_chain
from selfcal.loop.closure import Closure
from selfcal.loop.modelling import Modeller
from selfcal.loop.options import LoopOptions
from selfcal.loop.policy import POLICY
from selfcal.loop.records import record
from selfcal.loop.summed import SummedData
from selfcal.loop.validation import CrossValidation
from selfcal.quality.screening import rescreen
from selfcal.synthesis import Image


@dataclass(frozen=True, eq=False)
class Round(Imaged):
    """An image with its gains."""

    gains: ChainSolution


class JointRounds:
    """Rounds of the joint fit. `records` are those of summary.json, and begin with any of the plain rounds."""

    def __init__(self, task: JointTask, modeller: Modeller, cells: Cells, options: LoopOptions, limit: int) -> None:
        self._task, self._modeller, self._imager, self._options = task, modeller, modeller.imager, options
        self._cells, self._limit = cells, limit
        self._kinds = {kind for kind in KINDS if options.mode != "phase" or "amplitude" not in kind}
        self.records: list[dict[str, Any]] = []

    def repeat(self, latest: Round) -> Round:
        """Go on from a first round until nothing is left to change, or a round has gained little."""
        self._record(latest, "The sky is fitted with the gains.")
        again = "The components are fitted again, under better gains." * latest.fit.crowded
        for _ in range(min(MOST_ROUNDS - 1, self._options.rounds - len(self.records))):
            gains, reason = self._checked(latest)
            if not (reason := reason or latest.unfinished or again):
                break
            earlier, latest, again = latest, self.advance(latest.sky, gains), ""
            self._record(latest, reason)
            alike = earlier.sky.errors == latest.sky.errors and earlier.sky.fit
            if alike and np.std(earlier.image.residual) < POLICY.notable_fall * np.std(latest.image.residual):
                break
        return latest

    def advance(self, sky: JointModel, gains: ChainSolution) -> Round:
        """Fit the region and the gains, image the rest of the field under those gains, and look for bad data."""
        sky, inside, gains = self._task.fit(sky, self.calibration(gains), gains, self._kinds)
        latest = self._task.image(sky, inside, calibration := self.calibration(gains))
        if rescreen(self._imager.workspace, self._options, calibration, latest.image.model):
            self._modeller.forget()
            latest = replace(latest, unfinished=latest.unfinished or "More bad data have been found.")
        return Round(**vars(latest), gains=gains)

    def solve(self, data: SummedData) -> tuple[CrossValidation, Chain, Decision]:
        """Choose the chain that best predicts some sums, and judge it against leaving them as they are."""
        trials, chain = best_chain(data, self._options)
        return trials, chain, decide(trials, chain, 0, None)

    def summed(self, image: Image, *, calibrated: bool) -> SummedData:
        before = image._calibration if calibrated else None
        return SummedData(self._imager.workspace, self._cells, image.model, self._options.solver, self._limit, before)

    def _checked(self, latest: Round) -> tuple[ChainSolution, str]:
        """Solve on top of a round's gains. That finds any better minimum, and what the fit's terms cannot express."""
        trials, chain, decision = self.solve(self.summed(latest.image, calibrated=True))
        if not decision.accepted:
            return latest.gains, ""
        found = trials.solve(chain).solutions
        reason = f"The arc solver improves on the last gains, by {'; '.join(f'{t.kind}: {t}' for t in chain.terms)}."
        return replace(latest.gains, solutions=(*latest.gains.solutions, *found)), reason

    def calibration(self, gains: ChainSolution) -> Calibration | None:
        largest = POLICY.gains_per_cell * self._limit
        table = gains.table(self._imager.workspace.metadata, largest=largest) if gains.solutions else None
        return self._modeller.calibration(table)

    def _record(self, latest: Round, reason: str) -> None:
        chain, moved = Chain(latest.gains.chain.terms[-1:]), latest.fit.moved
        reason += f" The arc solver took {counted(moved, 'interval')} to a better minimum." * bool(moved)
        self.records.append(record(len(self.records) + 1, chain, True, reason, Closure(), latest.image))
