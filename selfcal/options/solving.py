"""How gains are solved."""

from dataclasses import dataclass
from typing import Any

from selfcal.options.beams import Beams
from selfcal.options.declaring import declared, option, switch


@dataclass(frozen=True, kw_only=True)
class Model:
    model: Any = option(
        "column",
        "column|point|FILE",
        "MODEL_DATA; a point, gaussian:FWHM or disk:DIAMETER; a FITS image, source list or Difmap model. "
        "intrinsic:FILE is dimmed by the beam, and apparent:FILE is not.",
    )
    primary_beam: Any = option(
        "auto", declared(Beams)["primary_beam"].metavar, "The beam that dims an intrinsic model."
    )


@dataclass(frozen=True, kw_only=True)
class Choosing:
    choose: Any = option(
        None,
        "INTERVAL:MINIMUM",
        "Take this minimum in this interval, both from 0 as `selfcal minima` lists them; repeatable.",
        kind=list[str],
    )


@dataclass(frozen=True, kw_only=True)
class Closures(Model):
    model: Any = option(None, declared(Model)["model"].metavar, "A model to compare with, as for solve.")
    solint: Any = option("int", "int|scan|30s", "Average over this time, which the phases must be steady for.")
    loop: Any = option(
        None, "A,B,C", "The antennas about a loop; repeatable.", kind=list[str], shown="an independent set"
    )


@dataclass(frozen=True, kw_only=True)
class Solver:
    """What `solve` and `run` share."""

    method: str = option("certified", "certified|arc|truncated", "How to solve the phases.")
    refant: Any = option(None, "NAMES", "Reference antennas, best first.", shown="the best measured")
    minsnr: float = option(3.0, "SNR", "Flag weaker gains; 0 flags nothing for weakness.", kind=float)
    normalise: bool = switch("Scale the amplitudes to a mean of 1, so that the data keep their flux scale.")
    amplitude_prior: float | None = option(
        None, "SCATTER", "Expected scatter of the amplitudes about 1, such as 0.1.", kind=float
    )
    robust: bool = switch("Weigh down baselines whose residuals stand out.")
    ambiguous: str = option(
        "keep", "keep|flag|drop", "For a close rival; drop solves again without the offending baselines."
    )
    baseline_weights: str = option(
        "coherence", "coherence|published", "Least squares, or the weighting of Lannes and Prieur."
    )
    closure_average: Any = option(None, "scan|5min", "Average closure phasors over this time, for weak data.")


@dataclass(frozen=True, kw_only=True)
class Solving(Solver):
    """One solve."""

    solint: Any = option("int", "int|scan|inf|30s", "Solution interval; add a width as in inf,4ch.")
    combine: Any = option(None, "spw,scan,field,obs", "Boundaries that a solution may cross.")
    gaintype: str = option(
        "G",
        "G|T|K|TEC|rate|D",
        "A gain for each polarisation, one for both, or delays alone. Join with + to fit several at once, as in K+G "
        "or K+TEC+rate+T; all but K alone include the phases. D is the leakages, alone.",
    )
    mode: str = option("phase", "phase|amplitude|both", "What to solve for.")
    threshold: float = option(
        0.0,
        "SHARE",
        "Leave out baselines that weigh less than this share of the heaviest.",
        kind=float,
        aliases="--baseline-threshold",
    )
