"""The primary beam, and what is done with several fields."""

from dataclasses import dataclass
from typing import Any

from selfcal.options.declaring import option, switch


@dataclass(frozen=True, kw_only=True)
class Beams:
    primary_beam: Any = option(
        "auto", "auto|none|airy[:SIZE]|FILE", "The telescope's model, an Airy pattern as in airy:12m, or a FITS image."
    )
    pb_limit: float = option(0.2, "LEVEL", "Blank image.pbcor.fits where the primary beam is under this.", kind=float)
    mosaic: bool | None = switch("Image and calibrate overlapping fields together, or keep them apart.", default=None)
