"""Amplitudes that all antennas share. They may be the source's own: a flare, or polarisation seen by turning feeds.

The rounds solve them freely, so that the image is of the mean sky. What belongs to the source is then taken out of the
gains, and so stays in the corrected data.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from imaging.noise import SIGMA_PER_MAD
from selfcal._words import ASKED
from selfcal.gains.amplitudes import normalised
from selfcal.gains.chain import ChainSolution
from selfcal.gains.solution import GainSolution
from selfcal.loop.policy import POLICY
from selfcal.loop.remarks import Remarks

_CLIP = 3.0


def preserve_variability(solution: ChainSolution, variability: str) -> tuple[ChainSolution, Remarks]:
    """Take out of normalised amplitudes what the source may have caused. `variability` is auto, keep or absorb."""
    found = [each for each in solution.solutions if each.term.kind in ("amplitude", "both")]
    if not found or not isinstance(amplitudes := found[-1], GainSolution):
        return solution, Remarks()
    estimate, cells = amplitudes.estimate, solution.cells
    good = ~estimate.flag & (estimate.group >= 0)
    logarithm = np.ma.array(np.log(np.where(good, np.abs(estimate.gain), 1)), mask=~good)
    epoch = np.zeros(len(amplitudes.layout.intervals), dtype=np.int64)
    epoch[cells.interval_of(amplitudes.layout)] = cells.epoch

    spared, remarks = _flux(logarithm.mean(axis=2, keepdims=True), epoch[estimate.intervals], variability)
    if logarithm.shape[2] == 2 and variability != "absorb":
        half = _shared(_changes((logarithm[:, :, :1] - logarithm[:, :, 1:]) / 2))[0]
        spared = spared + np.concatenate([half, -half], axis=2)
        reason = "a difference between the correlations that all antennas share is the source's"
        remarks += Remarks(choices=(("Polarisation", "kept out of the gains", reason),))
    elif logarithm.shape[2] == 2:
        remarks += Remarks(warnings=("The gains absorb any change of polarisation with time. --gaintype T keeps it.",))
    if not spared.any():
        return solution, remarks
    gain = normalised(estimate.gain * np.exp(-spared), good, amplitudes.layout.bands)
    changed = replace(amplitudes, estimate=replace(estimate, gain=np.where(good, gain, estimate.gain)))
    return replace(
        solution, solutions=tuple(changed if each is amplitudes else each for each in solution.solutions)
    ), remarks


def _flux(logarithm: np.ma.MaskedArray, epoch: np.ndarray, variability: str) -> tuple[np.ndarray, Remarks]:
    """Give the part of the logarithms, (interval, band, 1, antenna), that stays in the data as a light curve."""
    changes, levels = logarithm.copy(), np.zeros((*logarithm.shape[:3], 1))
    for each in np.unique(epoch):
        changes[epoch == each] = _changes(logarithm[epoch == each])
        levels[epoch == each] = _shared(np.ma.median(logarithm[epoch == each], axis=0)[None])[0]
    shared = _shared(changes)[0]
    curve, error = _shared(changes.mean(axis=1, keepdims=True))
    flux = np.exp(2 * curve)
    varies = np.abs(curve / error).max() > POLICY.variability_sigma and np.ptp(flux) > POLICY.notable_flux
    span = f"from {flux.min():.2f} to {flux.max():.2f} times its median"
    if variability == "keep":
        return shared + levels, Remarks(choices=(("Variability", "kept out of the gains", ASKED),))
    remarks = _sets(np.exp(2 * levels.mean(axis=(1, 2, 3))[np.unique(epoch, return_index=True)[1]]))
    if varies and variability == "auto" and flux.max() > POLICY.flare:
        text = (
            f"The flux varies {span} on all antennas at once. That is taken to be the source: the corrected data keep "
            "it, and the image shows the mean. --variability absorb puts it in the gains."
        )
        choice = "Variability", "kept out of the gains", "neither weather nor pointing brightens a source so much"
        return shared, remarks + Remarks((choice,), (text,))
    if varies:
        text = (
            f"The amplitude varies {span} on all antennas at once, and the gains absorb that. If it may be the "
            "source's variability, use --variability keep."
        )
        reason = ASKED if variability == "absorb" else "weather or pointing can explain it"
        remarks += Remarks((("Variability", "absorbed by the gains", reason),), (text,))
    return np.zeros_like(shared), remarks


def _sets(flux: np.ndarray) -> Remarks:
    if len(flux) < 2:
        return Remarks()
    scales = ", ".join(f"{value:.3f}" for value in flux)
    choice = "Flux scales", f"the observations were divided by {scales}", "one sky must fit them all"
    text = (
        f"The flux scales of the observations differ by {flux.max() / flux.min() - 1:.0%}, and were aligned by "
        f"dividing by {scales}. If the source varied between them, use --variability keep."
    )
    return Remarks((choice,), (text,) if np.ptp(flux) > POLICY.notable_flux else ())


def _changes(values: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Take out each antenna's own level, so that antennas which come and go do not move the mean."""
    return values - np.ma.median(values, axis=0)


def _shared(values: np.ma.MaskedArray) -> tuple[np.ndarray, np.ndarray]:
    """Average over the antennas, less any stray ones. Give also the scatter that independent antennas would leave."""
    middle = np.ma.median(values, axis=-1, keepdims=True)
    away = np.ma.abs(values - middle)
    typical = SIGMA_PER_MAD * np.ma.median(away, axis=-1, keepdims=True)
    kept = np.ma.masked_where(np.ma.filled(away > _CLIP * typical, True), values)
    mean = kept.mean(axis=-1, keepdims=True)
    scatter = max(float(np.ma.filled((values - mean).std(), 0)), np.finfo(np.float32).eps)
    return np.ma.filled(mean, 0), scatter / np.sqrt(np.maximum(kept.count(axis=-1, keepdims=True), 1))
