"""A round as summary.json and the terminal tell it."""

from __future__ import annotations

import logging
import math
from typing import Any

from selfcal.gains.terms import Chain
from selfcal.loop.closure import Closure
from selfcal.synthesis import Image

log = logging.getLogger("selfcal")


def record(
    number: int, chain: Chain, accepted: bool, reason: str, closure: Closure, image: Image | None
) -> dict[str, Any]:
    """Describe a round for summary.json, and log it."""
    term, phase = chain.terms[-1], chain.find("phase")
    facts = {
        "round": number,
        "solint": str(term.solint),
        "mode": chain.mode,
        "accepted": accepted,
        "reason": reason,
        "peak": image.peak if image else math.nan,
        "rms": image.rms if image else math.nan,
        "model_flux": image.model.flux if image else math.nan,
        "gaintype": term.gaintype,
        "combine": sorted(term.combine),
        "phase_solint": str(phase.solint) if phase else None,
        "offsets": chain.find("offset") is not None,
        "terms": [f"{each.kind}: {each}" for each in chain.terms],
        "closure_ratio": closure.ratio,
    }
    text = "Round %(round)d, %(mode)s per %(solint)s: %(fate)s. %(reason)s"
    text += " Peak %(peak).4g, rms %(rms).3g." if image else ""
    log.info(text, facts | {"fate": "kept" if accepted else "not kept"})
    log.debug("Its terms are %s.", "; ".join(f"{each.kind}: {each}" for each in chain.terms))
    return facts


def undone(records: tuple[dict[str, Any], ...], why: str) -> tuple[dict[str, Any], ...]:
    """Mark the rounds that were kept as not kept after all."""
    log.info("%s", why)
    return tuple(
        each | {"accepted": False, "reason": f"{each['reason']} {why}"} if each["accepted"] else each
        for each in records
    )


def in_sequence(*runs: tuple[dict[str, Any], ...]) -> tuple[dict[str, Any], ...]:
    """Number the rounds of several runs of the loop as those of one."""
    return tuple(each | {"round": number} for number, each in enumerate(sum(runs, ()), 1))
