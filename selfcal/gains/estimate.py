"""From sums to gains, with their signal-to-noise ratios and the solver's verdicts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from imaging.jit.threads import in_order
from selfcal.gains.amplitudes import Incidence, solve_amplitudes
from selfcal.gains.intervals import Layout
from selfcal.gains.options import SolveOptions
from selfcal.gains.sums import Sums
from selfcal.gains.table import Quality
from selfcal.phase.batch import BatchSolution, solve_batch
from selfcal.phase.verdict import Verdict

_BLOCK_CELLS = 2**16
_AMPLITUDE_ROUNDS = 12
_ROBUST_ROUNDS = 4
_STUDENT_DEGREES = 4.0
_ROUNDING = 1e-14
"""The least noise power, relative to the data's: they are stored in single precision."""
_TINY = np.finfo(float).tiny


class Effort(NamedTuple):
    """What a solve can leave undone.

    Attributes
    ----------
    rivals : bool
        Whether to look for rivals of the phases, and so give verdicts.
    loops : bool
        Whether an antenna must lie on a closed loop. It need not in a trial, whose held-back baselines close them.
    phases : bool
        False if the phases are already out, and only amplitudes are wanted.
    """

    rivals: bool = True
    loops: bool = True
    phases: bool = True


@dataclass(frozen=True, eq=False)
class Estimate:
    """Gains of some intervals.

    Attributes
    ----------
    intervals, moments
        As in `Sums`.
    gain, flag, snr, group, has_data : (interval, band, hand, antenna)
        `gain` is what was solved even where `flag` is set for weakness; `group` is -1 where nothing was.
    noise : (interval, band, hand)
        Variance per real component of a visibility of unit weight, from the residuals. NaN if nothing was solved.
    reference : (interval, band, hand)
        The reference antenna, -1 if there is none yet.
    quality : Quality
        Arrays of (interval, band, hand).
    """

    intervals: np.ndarray
    moments: np.ndarray
    gain: np.ndarray
    flag: np.ndarray
    snr: np.ndarray
    group: np.ndarray
    has_data: np.ndarray
    noise: np.ndarray
    reference: np.ndarray
    quality: Quality


def estimate(
    sums: Sums,
    layout: Layout,
    options: SolveOptions,
    *,
    threads: int = 1,
    effort: Effort = Effort(),  # noqa: B008
) -> Estimate:
    """Solve every interval, band and hand of `sums`, which must have at least one."""
    timeline = layout.timeline
    graph = Incidence(timeline.antenna1, timeline.antenna2, timeline.antennas)
    terms = sums.terms.reshape(-1, *sums.terms.shape[3:])
    cells = max(len(graph.antenna1), graph.antennas**2 // 2)
    step = max(1, min(_BLOCK_CELLS // cells, max(-(-len(terms) // threads), 2**11 // cells)))

    def solve(start: int) -> list[np.ndarray]:
        return _solve(replace(sums, terms=terms[start : start + step]), graph, options, effort)

    blocks = list(in_order(solve, range(0, len(terms), step), threads))
    arrays = [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
    gain, flag, snr, group, has_data, noise, *quality = (a.reshape(*sums.terms.shape[:3], *a.shape[1:]) for a in arrays)
    values = gain, flag, snr, group, has_data, noise, np.full(noise.shape, -1, np.int32)
    return Estimate(sums.intervals, sums.moments.copy(), *values, Quality(*quality))


def known(gain: np.ndarray, group: np.ndarray) -> Estimate:
    """Wrap gains, (interval, band, hand, antenna), that were not solved interval by interval."""
    shape, moments = gain.shape[:3], np.broadcast_to([1.0, 0.0], (*gain.shape[:2], 2))
    values = gain, group < 0, np.zeros(gain.shape, np.float32), group, group >= 0, np.full(shape, np.nan)
    return Estimate(np.arange(len(gain)), moments, *values, np.full(shape, -1, np.int32), unknown_quality(shape))


def unknown_quality(shape: tuple[int, ...]) -> Quality:
    values = {"verdict": np.int8(Verdict.NONE), "certified": False}
    return Quality(*(np.full(shape, values.get(item.name, np.nan)) for item in fields(Quality)))


def join(parts: Sequence[Estimate]) -> Estimate:
    """Put estimates of distinct intervals together, in the order of the intervals."""
    order = np.argsort(np.concatenate([part.intervals for part in parts]))

    def joined(items: Sequence[object], name: str) -> np.ndarray:
        return np.concatenate([getattr(item, name) for item in items])[order]

    quality = Quality(*(joined([part.quality for part in parts], item.name) for item in fields(Quality)))
    return Estimate(quality=quality, **{item.name: joined(parts, item.name) for item in fields(Estimate)[:-1]})


def samples_lost(found: Estimate, sums: Sums, layout: Layout) -> float:
    """Count the samples of `sums` that the estimate cannot calibrate, because either antenna is flagged."""
    troubled = (found.flag & found.has_data).any(axis=-1)
    flag = found.flag[troubled]
    return float((sums.count[troubled] * (flag[:, layout.timeline.antenna1] | flag[:, layout.timeline.antenna2])).sum())


def scatter(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """Measure the noise within the cells, which no error of the model or of the gains on a baseline can inflate.

    Returns the weighted sum of squares about each baseline's mean and its degrees of freedom, summed over baselines.
    """
    coherence = sums.coherence
    fitted = (coherence.real**2 + coherence.imag**2) / np.maximum(sums.model_power, _TINY)
    squares = np.maximum(sums.data_power - fitted, 0).sum(axis=-1)
    return squares, 2 * np.maximum(sums.count - 1, 0).sum(axis=-1)


def thermal_noise(sums: Sums) -> np.ndarray:
    """Give the noise variance per real component at unit weight from `scatter`, NaN where no cell has two samples."""
    squares, degrees = scatter(sums)
    return np.where(degrees > 0, squares / np.maximum(degrees, 1), np.nan)


def as_weighted(sums: Sums, gain: np.ndarray, layout: Layout, options: SolveOptions) -> Sums:
    """Give (problem, baseline) sums as the phase solver saw them under some gains. Its weights are the last term."""
    graph = Incidence(layout.timeline.antenna1, layout.timeline.antenna2, layout.timeline.antennas)
    sums = sums.reweighted(_student(sums, graph, gain) if options.robust else np.ones(()))
    size = np.abs(graph.product(gain))
    sums.coherence[...] *= size
    sums.model_power[...] *= size**2
    weight = sums.amplitude_weight * size if options.baseline_weights == "published" else np.abs(sums.coherence)
    sums.amplitude_weight[...] = weight * (weight >= options.threshold * weight.max(axis=1, keepdims=True))
    return sums


def _solve(sums: Sums, graph: Incidence, options: SolveOptions, effort: Effort) -> list[np.ndarray]:
    """Solve a block whose terms are (problem, baseline, 6), giving the arrays of an `Estimate` in order."""
    has_data = graph.total(sums.count) > 0
    if options.robust:
        original, sums = sums, sums.reweighted(_capped(sums))
        for _ in range(_ROBUST_ROUNDS):
            _, gain, _ = _fit(sums, graph, options, effort._replace(rivals=False))
            sums = original.reweighted(_student(original, graph, gain))
    solution, gain, variance = _fit(sums, graph, options, effort)
    noise, snr = significance(sums, graph, solution.used, solution.group, gain)
    if variance is not None:
        snr = np.minimum(snr, 1 / np.sqrt(np.maximum(noise[:, None] * variance, _TINY)))
    unsolved = (solution.group < 0) | (variance is not None and np.isinf(variance))
    snr = np.where(unsolved, 0, np.nan_to_num(snr))
    flag = unsolved | (snr < options.minsnr)
    if options.ambiguous == "flag":
        flag |= (solution.verdict == Verdict.AMBIGUOUS)[:, None]
    gain = np.where(unsolved, 1, np.abs(gain) + 0j if options.mode == "amplitude" else gain)
    group = np.where(unsolved, -1, solution.group).astype(np.int16)
    quality = [getattr(solution, item.name) for item in fields(Quality)]
    return [gain, flag, snr.astype(np.float32), group, has_data, noise, *quality]


def _fit(
    sums: Sums, graph: Incidence, options: SolveOptions, effort: Effort
) -> tuple[BatchSolution, np.ndarray, np.ndarray | None]:
    """Give the phase solution, the gains and, if amplitudes were solved, the variance of their logarithms."""
    thermal = thermal_noise(sums)

    def phases(scale: np.ndarray | None) -> BatchSolution:
        published = options.baseline_weights == "published"
        return solve_batch(
            graph.antenna1,
            graph.antenna2,
            sums.coherence if scale is None else sums.coherence * scale,
            graph.antennas,
            method=options.method,
            weights=sums.amplitude_weight * (1 if scale is None else scale) if published else None,
            noise_variance=thermal,
            threshold=options.threshold,
            drop_offenders=options.ambiguous == "drop",
            rivals=effort.rivals,
            loops_only=effort.loops,
        )

    if not effort.phases:  # the solver only tells which antennas close loops
        solution = solve_batch(graph.antenna1, graph.antenna2, sums.model_power + 0j, graph.antennas, rivals=False)
    else:
        solution = phases(None)
    gain = np.exp(1j * solution.phases)
    if options.mode == "phase":
        return solution, gain, None
    for _ in range(_AMPLITUDE_ROUNDS):  # the amplitudes weight the phases, so the two are solved in turn
        phasor = np.exp(1j * solution.phases)
        aligned = (sums.coherence * graph.product(phasor).conj()).real * solution.used
        stiffness = np.zeros(len(gain))
        if options.amplitude_prior:
            noise = significance(sums, graph, solution.used, solution.group, phasor)[0]
            stiffness = np.nan_to_num(noise) / options.amplitude_prior**2
        amplitude, variance = solve_amplitudes(graph, aligned, sums.model_power * solution.used, stiffness)
        if not effort.phases:
            return solution, amplitude + 0j, variance
        solution = phases(graph.product(amplitude))
        previous, gain = gain, amplitude * np.exp(1j * solution.phases)
        if np.allclose(gain, previous, rtol=1e-6, atol=0):
            break
    return solution, gain, variance


def significance(
    sums: Sums, graph: Incidence, used: np.ndarray, group: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each problem's noise variance, and each antenna's signal-to-noise ratio: 1 / its phase error.

    The noise comes from the scatter within the cells and from the closure residuals, so that neither the scale of the
    weights nor that of the model matters. An antenna's ratio is ``sum Re X / sqrt(noise sum model_power)`` over its
    baselines, with the gains taken out of X.
    """
    product = graph.product(gain) * used
    turned = sums.coherence * product.conj()
    power = sums.model_power * (product.real**2 + product.imag**2)
    squares, degrees = scatter(sums)
    squares = squares + (turned.imag**2 / np.maximum(power, _TINY)).sum(axis=1)
    loops = used.sum(axis=1) - (group >= 0).sum(axis=1) + group.max(axis=1) + 1
    degrees = degrees + np.maximum(loops, 0)
    floor = _ROUNDING * sums.data_power.sum(axis=1) / np.maximum(sums.count.sum(axis=1), 1)
    noise = np.where(used.any(axis=1), np.maximum(squares / np.maximum(degrees, 1), floor), np.nan)
    signal = np.maximum(graph.total(turned.real), 0)
    return noise, signal / np.sqrt(np.maximum(noise[:, None] * graph.total(power), _TINY))


def _median(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Take each problem's median over its present baselines, as a column."""
    ordered = np.sort(np.where(present, values, np.inf), axis=1)
    middle = np.take_along_axis(ordered, present.sum(axis=1, keepdims=True) // 2, axis=1)
    return np.where(np.isfinite(middle) & (middle > 0), middle, 1)


def _capped(sums: Sums) -> np.ndarray:
    """Weigh down the baselines that are far brighter, against the model, than most: they would own the first fit."""
    brightness = sums.data_power / np.maximum(sums.model_power, _TINY)
    return 1 / np.maximum(1, brightness / (4 * _median(brightness, sums.count > 0)))


def _student(sums: Sums, graph: Incidence, gain: np.ndarray) -> np.ndarray:
    """Give the weights of Student's t for each baseline's mean squared residual, against the median baseline's."""
    product, present = graph.product(gain), sums.count > 0
    aligned, power = (sums.coherence * product.conj()).real, sums.model_power * np.abs(product) ** 2
    scale = _median(aligned / np.maximum(power, _TINY), present)  # phase-only data need not be on the model's scale
    misfit = np.maximum(sums.data_power - 2 * scale * aligned + scale**2 * power, _ROUNDING * sums.data_power)
    misfit /= np.maximum(sums.count, 1)
    return (_STUDENT_DEGREES + 1) / (_STUDENT_DEGREES + misfit / _median(misfit, present))
