"""The input as a candidate: gains may have failed, or only make up for the errors of the sky that came with them."""

from __future__ import annotations

import numpy as np

from selfcal.gains.chain import ChainSolution
from selfcal.joint.task import JointTask
from selfcal.loop.acceptance import decide
from selfcal.loop.modelling import dynamic_range
from selfcal.loop.options import LoopOptions
from selfcal.loop.policy import POLICY
from selfcal.loop.start import OWN_IMAGE
from selfcal.loop.summed import SummedData
from selfcal.loop.target import Outcome, Target
from selfcal.loop.validation import CrossValidation
from selfcal.synthesis import Image


def has_failed_good_data(outcome: Outcome, options: LoopOptions) -> bool:
    """Whether the loop's own model has failed on data that showed a source as they were."""
    chosen = options.accept == "always" or outcome.start.given or outcome.peeled
    failed = outcome.improved and outcome.assessment.quality == "failed"
    coherent = outcome.start.name == OWN_IMAGE or dynamic_range(outcome.before) >= POLICY.certain_peak
    return failed and coherent and not chosen


def equally_good_input(
    target: Target, options: LoopOptions, data: SummedData, solution: ChainSolution, image: Image
) -> Image | None:
    """Give the image of a sky that is fitted without gains, if it is at the noise and gains add nothing to it.

    `solution` was solved from `data`, and gave `image`.
    """
    if options.mode != "auto" or options.accept == "always" or not options.leaves_the_gains_free:
        return None
    products, power = solution.evaluate(data.sums.intervals).products(data.cells.graph), data.sums.model_power
    if np.sum(power * np.abs(products - 1) ** 2 * (products != 0)) > POLICY.small_gains**2 * power.sum():
        return None
    if not (fitted := JointTask(target.imager, image.beam, target.budget.spare).refit(image, None)):
        return None
    own = SummedData(data.workspace, data.cells, fitted.image.model, options.solver, data.limit)
    helps = fitted.sky.errors > 1 or decide(CrossValidation(own), solution.chain, 0, None).accepted
    return None if helps else fitted.image
