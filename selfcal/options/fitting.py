"""What a model fit is asked for."""

from dataclasses import dataclass
from typing import Any

from selfcal.options.data import EarlierTables, ReadingCalibrated, Replacing, Selection
from selfcal.options.declaring import option, switch


@dataclass(frozen=True, kw_only=True)
class Fitting:
    components: int | None = option(None, "N", "Components to fit, counting those of --model.", kind=int)
    model: Any = option(
        None, "FILE|SHAPE", "The start: a Difmap model, a source list, point, gaussian:1mas, disk:1mas or ring:1mas."
    )
    shape: Any = option(
        "gaussian", "SHAPES", "Of the components to find: point, gaussian, disk or ring, or one for each: ring,point."
    )
    elliptical: bool | None = switch(
        "Fit axial ratios and angles.", default=None, shown="as a Difmap model marks them, else if the data ask"
    )
    hold: Any = option(
        None, "NAMES", "Parameters of --model to keep, in all components or in one: position,2.flux,3.size."
    )
    exact_gains: bool = switch("The data are perfectly calibrated, so no gains are marginalised.")
    amplitude_prior: float | None = option(
        None, "SCATTER", "Scatter of the antennas' amplitudes about 1, such as 0.1.", kind=float, shown="from the data"
    )
    average: Any = option(None, "TIME", "Average the visibilities over this time, such as 60s.", shown="2 to 10 min")


FIT = (Fitting, EarlierTables, Selection, ReadingCalibrated, Replacing)
