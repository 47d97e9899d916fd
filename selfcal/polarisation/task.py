"""The polarisation of one target whose Stokes I has been imaged: its leakages, its tables and its planes."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from selfcal import feeds
from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.polarisation.options import StokesOptions
from selfcal.polarisation.planes import drawn_errors, mean_fractions, with_planes
from selfcal.polarisation.referencing import keeping_polarisation
from selfcal.polarisation.solving import Solved, feed_kind, solve_leakages, warnings
from selfcal.polarisation.tables import both_tables, summarised
from selfcal.synthesis import Image
from selfcal.synthesis.imager import Imager

log = logging.getLogger("selfcal")

NOTABLE_LEAKAGE = 0.005
SURE_SIGMA = 5.0


@dataclass(frozen=True, eq=False)
class Polarised:
    """An image with all four planes, the tables that gave it, and what there is to say of them."""

    image: Image
    gains: Gains
    leakages: Gains
    summary: dict[str, Any]
    choices: tuple[tuple[str, str, str], ...]
    warnings: tuple[str, ...]


def calibrate_polarisation(
    image: Image,
    imager: Imager,
    gains: Gains,
    options: StokesOptions,
    *,
    turns: bool | None,
    flag_failed: bool,
    memory: float,
    keep: Callable[..., object],
) -> Polarised:
    """Solve the leakages behind the gains of a run, and image Q, U and V. See `with_planes` and `both_tables`."""
    workspace, metadata = imager.workspace, imager.workspace.metadata
    of_circular = feeds.FeedAngles.of(metadata) if feed_kind(workspace) == feeds.CIRCULAR else None
    kept = cache(lambda turns: keeping_polarisation(gains, of_circular if turns else None))

    def calibration(turns: bool) -> Calibration:
        return Calibration([kept(turns)], metadata, flag_failed=flag_failed).turning(metadata, turns)

    solved = solve_leakages(workspace, image.model, calibration, turns, memory)
    angle, of_angle = _angle(solved, options.angle)
    gains, leakages = both_tables(solved, kept(solved.turns), angle)
    image = with_planes(
        image, imager, solved, Calibration([gains, leakages], metadata, flag_failed=flag_failed), angle, keep
    )
    held = _held(solved, has_angle=options.angle is not None and not of_angle)
    summary = summarised(solved, metadata.antenna_labels, angle) | {"polarisation": _facts(solved, image, held)}
    errors, found = np.array(list(summary["leakage_error"].values())), solved.fit.leakages
    size = np.sqrt(2 * np.mean(np.square(list(summary["leakage"].values()))))
    where = "for each window" if found.by_window else "in all windows"
    choices = (
        ("Frame", "the feeds', so the parallactic angle is corrected" if solved.turns else "the sky's", solved.reason),
        ("Leakages", f"{size:.1%} rms, good to {np.median(errors):.2%}, {where}", "the data are likeliest so"),
        ("Held", "; ".join(held), "these data cannot measure that"),
    )
    return Polarised(image, gains, leakages, summary, choices, (*of_angle, *warnings(solved, workspace)))


def image_polarisation(image: Image, imager: Imager, calibration: Calibration | None, turns: bool | None) -> Image:
    """Add Q, U and V to the image of calibrated data. Any leakages are fitted only to keep them out of the model."""
    workspace = imager.workspace

    def turned(turns: bool) -> Calibration:
        return (calibration or Calibration([], workspace.metadata)).turning(workspace.metadata, turns)

    solved = solve_leakages(workspace, image.model, turned, False if calibration and calibration.parang else turns)
    log.info("The data are in the %s frame: %s.", "feeds'" if solved.turns else "sky's", solved.reason)
    for warning in warnings(solved, workspace):
        log.warning("%s", warning)
    if (size := math.sqrt(2 * np.mean(solved.fit.leakages.values**2))) > NOTABLE_LEAKAGE:
        log.warning(
            "The data still have leakages of %.1f%% rms. `selfcal run --stokes IQUV` corrects them.", 100 * size
        )
    return with_planes(
        image, imager, solved, turned(solved.turns), 0.0, lambda each, average: each.keep(average=average)
    )


def _integrated(solved: Solved, fractions: np.ndarray) -> np.ndarray:
    """Give (Q + iU) / I of the whole model, from (..., 3, part) fractions."""
    flux = solved.parts.flux if solved.parts else np.ones(1)
    return fractions[..., :2, :] @ flux @ [1, 1j] / flux.sum()


def _angle(solved: Solved, known: float | None) -> tuple[float, tuple[str, ...]]:
    """Give the radians by which to turn the sky so that it has a known angle, or else a warning."""
    if known is None:
        return 0.0, ()
    whole = _integrated(solved, mean_fractions(solved, [each.fractions for each in solved.fit.groups]))
    if abs(whole) < SURE_SIGMA * np.sqrt(np.mean(np.abs(_integrated(solved, drawn_errors(solved))) ** 2) / 2):
        return 0.0, ("The source as a whole is not significantly polarised, so --evpa could not set the angle.",)
    return float(np.angle(np.exp(2j * known) / whole)) / 2, ()


def _held(solved: Solved, *, has_angle: bool) -> list[str]:
    angle = "the absolute angle of polarisation, as the input has it"
    if solved.kind == feeds.CIRCULAR:
        return [angle] * (not has_angle) + ["the zero of Stokes V, by the input's mean ratio of R to L"]
    return [angle] * (not has_angle) + ["the zero of Stokes V, by taking a weak V that all sources share for leakage"]


def _facts(solved: Solved, image: Image, held: list[str]) -> dict[str, Any]:
    assert image.polarisation
    (q, u, v), total = image.polarisation.model.sum(axis=(1, 2), dtype=float).tolist(), image.model.flux
    return {
        "feeds": "circular" if solved.kind == feeds.CIRCULAR else "linear",
        "parang": solved.turns,
        "rotation_deg": math.degrees(solved.rotation),
        "error_floor": solved.fit.floor,
        "model_flux": [total, q, u, v],
        "angle_deg": math.degrees(math.atan2(u, q)) / 2,
        "error": np.median(image.polarisation.error, axis=(1, 2)).tolist(),
        "held": held,
    }
