"""The joint fit of all arrays, where a few Gaussians have found a sparse array's sky but not all its detail."""

from __future__ import annotations

from dataclasses import replace

from selfcal.gains.chain import ChainSolution
from selfcal.joint.task import JointTask
from selfcal.loop.joint_rounds import JointRounds, Round
from selfcal.loop.modelling import Modeller, dynamic_range
from selfcal.loop.sparse.findings import Findings
from selfcal.loop.sparse.images import finished
from selfcal.loop.sparse.route import asked
from selfcal.loop.target import Plan, Target
from selfcal.residuals.assessment import AT_NOISE, assess
from selfcal.synthesis import Image


def with_detail(target: Target, plan: Plan, findings: Findings, image: Image, gains: ChainSolution) -> Round | None:
    """Go on from the Gaussians' `image` and `gains`. None if that cannot help.

    The new sky can hold errors that do not close. So the gains are fitted with it only once, and its image keeps the
    rms that the Gaussians leave.
    """
    imager, options, judgement = target.imager, plan.loop, findings.judgement
    if asked(plan) or not options.normalise or findings.smooth or findings.fit.outer.any() or not judgement.sound:
        return None
    if not max(judgement.noise_ratio, assess(imager.workspace, image).noise_ratio) > AT_NOISE:
        return None
    image, task = finished(imager, image, findings)[0], JointTask(imager, image.beam, target.budget.spare)
    sky = task.begin(image.model, 1 / dynamic_range(image), only_extended=False)
    if sky is None or not task.can_fit(sky.region):
        return None
    rounds = JointRounds(task, Modeller(imager, options, None, target.antennas), gains.cells, options, target.cells)
    last = rounds.advance(task.fit_sky(sky, image._calibration).sky, gains)
    return replace(last, image=replace(last.image, _least_rms=image.rms))
