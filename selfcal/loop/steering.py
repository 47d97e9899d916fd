"""The options that ask for plain rounds of solving and deconvolving, in place of a joint fit."""

from __future__ import annotations

from selfcal.loop.target import Plan
from selfcal.options.declaring import first_given


def steering(plan: Plan, *further: str) -> str:
    """Give the first such option that the user gave, or any of some `further` ones of the loop."""
    given = {"imager": plan.external, "--mode amplitude": plan.loop.mode == "amplitude"}
    option = first_given(plan.loop, ("schedule", "depth", "uvcut", *further)) or plan.imaging.steering
    return option or next((name for name, value in given.items() if value), "")
