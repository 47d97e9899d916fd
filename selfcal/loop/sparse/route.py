"""When the loop fits the sky and the gains together."""

from __future__ import annotations

import logging

from selfcal.errors import DataError, UsageError
from selfcal.loop.policy import POLICY
from selfcal.loop.steering import steering
from selfcal.loop.target import Plan, Target
from selfcal.synthesis.fields import selected_fields

log = logging.getLogger("selfcal")


def asked(plan: Plan) -> str:
    """Give an option that only the joint fit has, if the user gave one."""
    return next(
        (
            f"--{name.replace('_', '-')}"
            for name in ("extent", "flux", "error_floor")
            if getattr(plan.loop, name) is not None
        ),
        "",
    )


def is_sparse(target: Target, plan: Plan) -> bool:
    """Decide from the array and the options. Options that steer the rounds or the deconvolution ask for those."""
    if (
        other := steering(plan, "rounds", "accept")
        or "--model" * bool(plan.start)
        or "--mask" * (plan.imaging.mask is not None)
        or "a mosaic" * (len(selected_fields(target.imager.workspace)) > 1)
    ):
        if asked(plan):
            raise UsageError(
                f"{asked(plan)} is for the joint fit of sky and gains, and {other} rules that out. Drop one of them."
            )
        if target.imager.is_vlbi:
            log.info("There is no search from several starts, since %s asks for the rounds.", other)
        return False
    if not 4 <= target.antennas <= POLICY.sparse_antennas:
        if asked(plan):
            raise DataError(
                f"{asked(plan)} needs 4 to {POLICY.sparse_antennas} antennas, and the data have {target.antennas}. "
                "Use --model and --mask instead."
            )
        return False
    return bool(asked(plan)) or target.imager.is_vlbi
