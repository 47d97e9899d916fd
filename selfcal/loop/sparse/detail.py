"""The joint fit of all arrays, where a few Gaussians have found a sparse array's sky but not all its detail."""

from __future__ import annotations

from selfcal.joint.errors import Uncertainty
from selfcal.joint.task import Imaged, JointTask
from selfcal.loop.joint_rounds import JointRounds
from selfcal.loop.modelling import Modeller
from selfcal.loop.sparse.route import asked
from selfcal.loop.target import Outcome, Plan


def with_detail(outcome: Outcome, plan: Plan) -> tuple[Imaged, Uncertainty | None] | None:
    """Go on from the Gaussians' image and any gains. None if that cannot help.

    The new sky can hold errors that do not close, so the gains are fitted with it only once.
    """
    target, image, findings, options = outcome.target, outcome.after, outcome.findings, plan.loop
    assert findings
    if asked(plan) or not options.normalise or findings.smooth or findings.is_complete or not findings.judgement.sound:
        return None
    task = JointTask(target.imager, image.beam, target.budget.spare)
    if not (last := task.refit(image, image._calibration)):
        return None
    if outcome.improved:
        modeller = Modeller(target.imager, options, None, target.antennas)
        last = JointRounds(task, modeller, outcome.solution.cells, options, target.cells).advance(
            last.sky, outcome.solution
        )
    return last, task.uncertainty(last.fitted, last.image, with_gains=outcome.improved)
