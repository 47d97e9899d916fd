"""Why a result may be short of the noise although its residuals are at it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from selfcal.quality.limits import Limit
from selfcal.quality.statistics import Statistics
from selfcal.synthesis import Image
from selfcal.workspace.screen import Screen

LOST = 1.15  # flags that raise the noise by this factor, a quarter of the data, are worth naming
MISLEADING = 1.4  # so are weights, if a program that ignores them makes an image this much noisier
EATEN = 0.7  # residuals under this share of the noise have been fitted away
CROWDED = 0.25  # a model with flux in this share of the image's beams has fitted much of its noise
SPARSE_ANTENNAS = 16  # with fewer, a model that has flux in as many beams as...
SPARSE_BEAMS = 1 / 3  # ...this share of the baselines can take up gain errors of a per cent...
SPARSE_RANGE = 200.0  # ...which matter above this peak over the noise


def of_flags_and_weights(statistics: Statistics, screen: Screen, lost: float) -> Iterator[tuple[Limit, float]]:
    """Yield limits, each with the factor by which it raises this image's noise, or 0 if it is another's.

    `lost` is that factor for the data without a gain.
    """
    bad = sum(screen.shares.values())
    if lost > LOST:
        text = f"{1 - lost**-2:.0%} of the data have no gain and were flagged, which raises the noise {lost:.2f} times."
        yield Limit("flagged data", text, "--failed pass keeps them, uncorrected."), lost
    elif (factor := lost / math.sqrt(max(1 - bad, 1e-6))) > LOST:
        text = f"{bad:.0%} of the data were found bad and flagged: {'; '.join(screen.notes['flags'])}."
        yield Limit("flagged data", text, "If they are good, give --autoflag none."), factor
    if (sums := statistics.places) is not None:
        factor = math.sqrt(sums["amplified"].sum() * sums["weight"].sum()) / statistics.given_weight
        if factor > MISLEADING:
            text = f"Amplitude gains magnify some antennas' noise, and that of an unweighted image {factor:.2g} times."
            remedy = "Their weights make up for it, but flag those antennas for any program that ignores weights."
            yield Limit("weak antennas", text, remedy), 0.0


def of_lines(statistics: Statistics, screen: Screen) -> Limit | None:
    """Gains from a continuum carry its noise, about one part in as many as there are antennas, into a brighter line."""
    cells = statistics.cells
    continuum, antennas = cells["model"].sum() / cells["weight"].sum(), len(np.union1d(cells["low"], cells["high"]))
    if not continuum or screen.line_flux**2 < antennas * continuum:
        return None
    text = (
        f"Over the whole band the lines are {screen.line_flux / math.sqrt(continuum):.2g} times brighter than the "
        "continuum, so the noise of its gains will show in their images."
    )
    return Limit("bright lines", text, "Calibrate on a line instead: select its channels with --spw, and --lines none.")


def of_fit(expected: float) -> Limit:
    """Name the errors that a joint fit expects of its gains, over the noise."""
    text = (
        "It has so much detail for these baselines that it can imitate errors of the gains. Those are expected to be "
        f"{expected:.2g} times the noise, and the residuals do not show them."
    )
    return Limit("a complex source", text, "error.fits includes them. Only more baselines would lower them.")


def of_model(statistics: Statistics, image: Image, thermal_rms: float, noise_ratio: float) -> Limit | None:
    """Small residuals prove little if the model was free enough to fit errors, or the noise itself."""
    side = max(1, round(math.sqrt(image.beam.major * image.beam.minor) / image.grid.pixel))
    edges = np.arange(0, image.grid.size, side)
    flux = np.add.reduceat(np.add.reduceat(np.abs(image.model.pixels), edges, axis=0), edges, axis=1)
    beams, cells = min(int(np.count_nonzero(flux > thermal_rms / 2)), image.model.parameters), statistics.cells
    antennas, baselines = len(np.union1d(cells["low"], cells["high"])), int(cells.index("low", "high").max()) + 1
    free = beams > SPARSE_BEAMS * baselines
    if free and antennas < SPARSE_ANTENNAS and image.peak > SPARSE_RANGE * thermal_rms:
        text = f"A model of {beams} or more components, fitted to {baselines} baselines, can hide gain errors."
        remedy = "Trust faint features only if they survive another start, another mask or half of the data."
        return Limit("a sparse array", text, remedy)
    if beams > CROWDED * flux.size or (free and noise_ratio < EATEN):
        text = (
            f"The model has {beams} or more components, enough to fit noise and errors, so its residuals prove little."
        )
        return Limit("overfitting", text, "Deconvolve less deeply, or inside a tighter --mask.")
    return None
