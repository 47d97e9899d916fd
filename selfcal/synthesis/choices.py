"""The imager's decisions, in words."""

from __future__ import annotations

import numpy as np

from imaging.grid import format_angle
from selfcal._words import ASKED, counted
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.model import ImageModel

_OF_A_MOSAIC = "each pointing sees the sky through its own beam"


def of_grid(imager: Imager, model: ImageModel) -> list[tuple[str, str, str]]:
    """List the name, value and reason of the decisions that hold however the model was made."""
    pixel = "a quarter of the finest fringe" if imager.options.scale is None else ASKED
    return [
        ("Pixel", format_angle(imager.grid.pixel), pixel),
        ("Image size", f"{model.grid.size} pixels", _why_size(imager, model)),
    ]


def of_model(imager: Imager, model: ImageModel) -> list[tuple[str, str, str]]:
    """List those, and the decisions of the deconvolution."""
    return [
        *of_grid(imager, model),
        ("Spectral terms", str(model.terms), _why_terms(imager, model)),
        ("Components", *_components(imager, model)),
        ("Fitted sources", *_sources(imager, model)),
        ("Sources beyond the image", *_outliers(imager, model)),
    ]


def _why_size(imager: Imager, model: ImageModel) -> str:
    if imager.options.size is not None:
        return ASKED
    if imager.can_fit_sources and model.grid.size < imager.field_of_view.size:
        return f"the primary beam would take {imager.field_of_view.size}, but no flux was found in the rest of it"
    return "from the primary beam at the lowest frequency, within the automatic limits"


def _why_terms(imager: Imager, model: ImageModel) -> str:
    if imager.options.terms or model.terms == imager.options.least_terms > 1:
        return ASKED
    if len(imager.spectral_basis) == 1:
        return "there is one frequency"
    band = f"{(imager.coverage.highest - imager.coverage.lowest) / imager.coverage.frequency:.2g} of the frequency"
    if model.terms == 1:
        return f"across a band of {band}, no slope stands out from the noise"
    return f"so many stand out from the noise across a band of {band}; faint emission shares the typical spectrum"


def _components(imager: Imager, model: ImageModel) -> tuple[str, str]:
    components, automatic = model._parts.components, imager.options.deconvolver == "auto"
    wide = components[components.width > 0]
    if not len(components):
        return "none", "nothing else stands out of the residual"
    if not len(wide):
        return counted(len(components), "point"), "no wider one explains more of the residual" if automatic else ASKED
    widest = format_angle(wide.width.max() * model.grid.pixel)
    value = f"{counted(len(components) - len(wide), 'point')}, and {counted(len(wide), 'Gaussian')} up to {widest} wide"
    return value, f"{wide.flux[:, 0].sum():.3g} Jy are extended" if automatic else ASKED


def _sources(imager: Imager, model: ImageModel) -> tuple[str, str]:
    if not (imager.can_fit_sources and imager.options.fits_sources):
        return "none", ASKED if imager.can_fit_sources else _OF_A_MOSAIC
    if not len(sources := model.sources[model.sources.inside(model.grid)]):
        return "none", "no bright island is a point, a Gaussian or a blend of a few"
    resolved = int(sources.resolved.sum())
    value = f"{counted(len(sources) - resolved, 'point')} and {counted(resolved, 'Gaussian')}"
    return value, f"they explain their islands, and hold {sources.flux[:, 0].sum():.3g} of {model.flux:.3g} Jy"


def _outliers(imager: Imager, model: ImageModel) -> tuple[str, str]:
    if not (imager.can_fit_sources and imager.options.seeks_outliers):
        return "not sought", ASKED if imager.can_fit_sources else _OF_A_MOSAIC
    if not len(sources := model.sources[~model.sources.inside(model.grid)]):
        return "none", "the short baselines show none"
    brightest = int(np.argmax(sources.flux[:, 0]))
    distance = format_angle(float(np.hypot(*sources.position[brightest])))
    reason = f"wide images show them; the brightest has {sources.flux[brightest, 0]:.3g} Jy, {distance} out"
    return str(len(sources)), reason
