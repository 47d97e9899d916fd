"""A round as summary.json and the terminal tell it."""

from __future__ import annotations

import logging
import math
from typing import Any

from selfcal.gains.terms import Chain
from selfcal.loop.acceptance import Decision
from selfcal.loop.closure import Closure
from selfcal.synthesis import Image

log = logging.getLogger("selfcal")


def record(number: int, chain: Chain, decision: Decision, closure: Closure, image: Image | None) -> dict[str, Any]:
    """Describe a round for summary.json, and log it."""
    term, phase = chain.terms[-1], chain.find("phase")
    facts = {
        "round": number,
        "solint": str(term.solint),
        "mode": chain.mode,
        "accepted": decision.accepted,
        "reason": decision.reason,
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
    log.info(text, facts | {"fate": "kept" if decision.accepted else "not kept"})
    log.debug("Its terms are %s.", "; ".join(f"{each.kind}: {each}" for each in chain.terms))
    return facts
