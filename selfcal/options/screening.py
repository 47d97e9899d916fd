"""What is flagged, reweighted or left out before the data are solved on or imaged."""

from dataclasses import dataclass
from typing import Any

from selfcal.options.declaring import option, switch


@dataclass(frozen=True, kw_only=True)
class Screening:
    autoflag: Any = option(
        "all", "all|none|outliers,antennas,baselines", "Bad data to find and flag; `selfcal restore` undoes it."
    )
    reweight: bool = switch("Weigh down sets, channels and antennas that are noisier than stated.", default=True)
    lines: Any = option("auto", "auto|none|0:5~9", "Channels to leave out of the continuum. They are still corrected.")
