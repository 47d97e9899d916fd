"""How an image is made. Angles and fluxes are text with a unit, such as "2arcsec", or astropy quantities."""

from dataclasses import dataclass
from typing import Any

from selfcal.options.declaring import option, switch

_AUTO = "automatic"


@dataclass(frozen=True, kw_only=True)
class Stokes:
    stokes: str = option("I", "I|IQUV", "IQUV adds the planes and maps of polarisation; run then solves leakages too.")


@dataclass(frozen=True, kw_only=True)
class KnownAngle(Stokes):
    evpa: Any = option(
        None, "ANGLE", "The known angle of the whole source's polarisation, east of north.", shown="as the data have it"
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Imaging:
    size: int | None = option(None, "PIXELS", "Side of the image: even, 32 to 8192.", kind=int, shown=_AUTO)
    scale: Any = option(None, "ANGLE", "Side of a pixel, such as 2arcsec or 0.1mas.", shown=_AUTO)
    weighting: str = option("briggs", "briggs|natural|uniform", "Imaging weights.")
    briggs: float = option(0.5, "R", "Briggs's robust parameter, from -2 (uniform) to 2 (natural).", kind=float)
    taper: Any = option(None, "ANGLE", "Weigh down long baselines, to a resolution of about this.")
    beam: Any = option(
        None, "MAJOR[,MINOR,ANGLE]", "Restore with this beam, such as 2arcsec,1arcsec,30deg.", shown="fitted to the PSF"
    )
    mask: Any = option(
        None, "FILE|DISCS", "Where flux may go: an image, a CRTF or DS9 file, or RADIUS[,EAST,NORTH][;...]."
    )
    deconvolver: str = option(
        "auto", "auto|clean|multiscale|nonnegative", "auto is multiscale with --fit-sources; clean has points only."
    )
    fit_sources: bool | None = switch(
        "Fit simple sources to the visibilities, as points and Gaussians.", default=None, shown="with auto"
    )
    outliers: bool | None = switch("Find and model sources beyond the image.", default=None, shown="without --mask")
    threshold: Any = option(None, "FLUX", "Deconvolve no deeper than this, such as 2mJy.")
    threshold_sigma: float = option(1.0, "N", "Nor deeper than N times the rms.", kind=float)
    mask_sigma: float | None = option(
        None, "N", "Mask automatically about peaks of N times the rms; 0 is off.", kind=float, shown="5, or 3 in a mask"
    )
    positivity: str = option("relaxed", "relaxed|strict|off", "relaxed allows negative pixels beside bright ones.")
    iterations: int = option(200_000, "N", "At most; 0 gives the dirty image.", kind=int)
    terms: int | None = option(None, "N", "Spectral terms: 1 is flat, 2 a slope, 3 curvature.", kind=int, shown=_AUTO)
    slope: bool = switch("Fit at least a spectral slope in each pixel.")
    scales: Any = option(None, "ANGLES", "Widths for multiscale: 5arcsec,20arcsec.", shown=_AUTO)
    resolution: Any = option(None, "ANGLE", "Narrowest feature for nonnegative.", shown="a quarter of the beam")
    smoothness: float = option(0.003, "WEIGHT", "Gradient penalty for nonnegative.", kind=float)
