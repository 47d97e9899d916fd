"""The overrides of the loop's decisions. None, or "auto", leaves a decision to the loop."""

from dataclasses import dataclass
from typing import Any

from selfcal.options.data import Correcting
from selfcal.options.declaring import option, switch
from selfcal.options.screening import Screening
from selfcal.options.solving import Solver

MAX_ROUNDS = 40
_AUTO = "automatic"


@dataclass(frozen=True, kw_only=True)
class Looping(Correcting, Screening, Solver):
    model: Any = option("auto", "auto|column|point|FILE", "First model: anything that solve takes.")
    solint: Any = option(None, "int|scan|inf|30s", "Interval of the phases; add a width as in inf,4ch.", shown=_AUTO)
    amplitude_solint: Any = option(None, "int|scan|inf|30s", "Interval of the amplitudes.", shown=_AUTO)
    gaintype: str | None = option(None, "G|T", "One gain for each polarisation, or one for both.", shown=_AUTO)
    combine: Any = option(None, "spw,scan|none", "Boundaries that a solution may cross.", shown=_AUTO)
    phase_terms: str | None = option(
        None,
        "KIND",
        "How phases vary across the band: constant, delay, tec, delay+tec, pure-delay, pure-tec or free. "
        "Add +rate for rates.",
        shown=_AUTO,
    )
    mode: str = option("auto", "auto|phase|amplitude|both", "What the gains correct.")
    schedule: Any = option(None, "ROUNDS", "Each SOLINT[:MODE[:G|T]], as in scan,int,scan:both.", shown=_AUTO)
    rounds: int = option(MAX_ROUNDS, "N", "The most rounds of an automatic schedule.", kind=int)
    depth: Any = option(None, "SHARES", "Each round's threshold over the peak: 0.3,0.1,0.01.", shown=_AUTO)
    accept: str = option("tested", "tested|always", "always keeps rounds that fail cross-validation, and fit noise.")
    uvcut: Any = option(
        None, "LENGTH|none", "Solve without shorter baselines, but image and correct them.", shown=_AUTO
    )
    variability: str = option(
        "auto", "auto|keep|absorb", "Whether amplitudes that all antennas share stay in the data, as the source's."
    )
    peel: int = option(3, "N", "The most off-axis sources that get gains of their own; 0 for none.", kind=int)
    subtract_peeled: bool = switch("Also write the corrected data without those sources: PEELED_DATA or peeled.uvfits.")
    extent: Any = option(None, "ANGLE", "Sparse arrays: the diameter that holds the compact emission, such as 100uas.")
    flux: Any = option(None, "FLUX", "Sparse arrays: the total of the compact emission, such as 0.6Jy.")
    error_floor: float | None = option(
        None, "SHARE", "Sparse arrays: the errors that no gain explains, such as 0.02.", kind=float, shown=_AUTO
    )
    minsnr: float = option(0.0, "SNR", "Flag weaker gains; 0 flags nothing for weakness.", kind=float)
    normalise: bool = switch("Scale the amplitudes to a mean of 1, so that the data keep their flux.", default=True)
    baseline_threshold: float = option(
        0.0, "SHARE", "Leave out baselines that weigh less than this share of the heaviest.", kind=float
    )
    average: int | None = option(None, "N", "Channels to average for solving and imaging.", kind=int, shown=_AUTO)
    memory: Any = option(None, "SIZE", "For the whole process; larger data are streamed.", shown="half of what is free")
