"""Screening a workspace: flags for bad data, weights from the measured noise, and lines left out of the continuum."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from selfcal import units
from selfcal._words import ASKED, listed
from selfcal.errors import DataError, UsageError
from selfcal.options.screening import Screening
from selfcal.quality.bins import Bins
from selfcal.quality.bursts import flag_bursts
from selfcal.quality.faults import Faults, find_faults
from selfcal.quality.flagging import CAUSES, Flagged, Flagger
from selfcal.quality.lines import MOST_LINES, Lines, channel_text, find_lines
from selfcal.quality.noise import Noise, estimate
from selfcal.quality.samples import Correction, of_residuals
from selfcal.quality.statistics import RowSums, Statistics, combine, measure
from selfcal.quality.weights import Reweighting, reweigh
from selfcal.sky.predictor import Predictor
from selfcal.visibilities import Chunk, SkyModel
from selfcal.workspace.screen import RowFlags, Screen
from selfcal.workspace.selection import Filter, Selection
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

WORTH_FLAGGING = 0.01  # of the noise's power: wild samples that hold less raise an image's rms by under 0.5%
WORTH_REWEIGHTING = 1.05  # the weights stand unless they raise an image's noise by this factor
MOST_FLAGGED = 0.3  # faults in more than this share of the data are no faults, but the nature of the data
_NAMES = {
    "outliers": "wild samples",
    "antennas": "dead antennas",
    "baselines": "bad baselines",
}


def screen(workspace: Workspace, options: Screening) -> bool:
    """Screen the input data, whose phases may be anything, and say whether the workspace now reads otherwise.

    It takes one pass, and another if there is something to flag. Call it before any channels are averaged.
    """
    if given := _given_lines(workspace, options):
        workspace.screen_with(replace(workspace.screen, lines=given))
    return _screen(workspace, options, None, None) or bool(given)


def rescreen(workspace: Workspace, options: Screening, calibration: Correction | None, model: SkyModel | None) -> bool:
    """Screen what a calibration and a model leave of the data, and say whether the workspace now reads otherwise.

    If so, earlier sums and images are out of date. A `model` of None is the model column. Nothing is ever unflagged.
    """
    return _screen(workspace, options, calibration, Predictor(model, workspace.metadata.fields))


def flag_dead_antennas(
    workspace: Workspace, options: Screening, calibration: Correction | None, model: SkyModel
) -> None:
    """Do as `rescreen` does, but only for antennas that see no source."""
    if "antennas" in _causes(options):
        rescreen(workspace, Screening(autoflag="antennas", reweight=False, lines="none"), calibration, model)


def gather_statistics(
    workspace: Workspace, correction: Correction | None = None, predictor: Predictor | None = None
) -> Statistics | None:
    """Make one pass over the data or their residuals; None if nothing is usable."""
    arguments = Bins(workspace), correction, predictor, workspace.task_threads
    return combine(workspace.map(_measure, *arguments, label="Screening"))


def choices(screened: Screen, options: Screening) -> list[tuple[str, str, str]]:
    """List the name, value and reason of each decision."""
    causes, lines = _causes(options), _word(options.lines)

    def because(key: str, asked: bool, otherwise: str) -> str:
        return "; ".join(screened.notes.get(key, ())) or (ASKED if asked else otherwise)

    shares = ", ".join(f"{_percent(share)} as {_NAMES[cause]}" for cause, share in screened.shares.items())
    return [
        ("Flagged", shares or "nothing", because("flags", not causes, "no sample, antenna or baseline stands out")),
        (
            "Weights",
            "from the measured noise" if screened.reweights else "as in the data",
            because("weights", not options.reweight, "the measured noise does not contradict them"),
        ),
        (
            "Lines",
            f"channels {channel_text(screened.lines)} left out" if screened.lines else "no channel left out",
            because("lines", lines != "auto", "none departs from the continuum"),
        ),
    ]


def _measure(
    chunks: Iterable[Chunk], bins: Bins, correction: Correction | None, predictor: Predictor | None, threads: int
) -> Statistics | None:
    return measure(of_residuals(partial(RowSums.of, bins=bins), chunks, correction, predictor, threads), bins)


def _screen(
    workspace: Workspace, options: Screening, correction: Correction | None, predictor: Predictor | None
) -> bool:
    causes, seeks_lines = _causes(options), _word(options.lines) == "auto"
    if not (causes or options.reweight or seeks_lines):
        return False
    if (statistics := gather_statistics(workspace, correction, predictor)) is None:
        return False
    noise, lines, result = estimate(statistics), find_lines(statistics), workspace.screen
    faults = find_faults(statistics, noise)
    chosen = np.stack([faults.suspects(statistics, noise), faults.on_dead, faults.on_bad])
    chosen &= np.isin(CAUSES, causes)[:, None]
    antennas = len(np.union1d(statistics.cells["low"], statistics.cells["high"]))
    chosen[1:] &= chosen[1:].any(axis=0).mean() < max(MOST_FLAGGED, 2.1 / antennas)  # one antenna's share, at least
    if _may_matter(statistics, noise, chosen):
        channels = [len(window.frequency) for window in workspace.metadata.windows]
        flagger, found = (
            Flagger(statistics, noise, faults, chosen, lines.channels, workspace.average, channels),
            Flagged(),
        )
        for part in workspace.map(flagger, correction, predictor, workspace.task_threads, label="Flagging"):
            found.add(part)
        if chosen[1:].any() or found.power > WORTH_FLAGGING * statistics.cells["count"].sum():
            result = _with_flags(result, workspace, statistics, faults, found, predictor is not None)
    factors, flagged = reweigh(statistics, noise, ~faults.on_dead & ~faults.on_bad), result is not workspace.screen
    unequal = options.reweight and factors.cost > WORTH_REWEIGHTING
    if unequal and not flagged:
        result = _with_weights(result, workspace, statistics, factors)
    if seeks_lines and lines.channels:
        result = _with_lines(result, workspace, lines, statistics)
    searched = "outliers" in workspace.screen.shares and result.lines is workspace.screen.lines
    if "outliers" in result.shares and result.lines and not searched:
        result = _with_clean_lines(result, workspace, statistics.bins, noise)
    if changed := result is not workspace.screen:
        workspace.screen_with(result)
    if unequal and flagged:  # the wild samples had their part in that noise
        _screen(workspace, Screening(autoflag="none", lines="none"), correction, predictor)
    return changed


def _may_matter(statistics: Statistics, noise: Noise, chosen: np.ndarray) -> bool:
    """Whether a pass to flag could be worth its time: the suspect cells' excess power bounds that of their outliers."""
    cells = statistics.cells.where(chosen[0])
    variance = 2 * np.fmax(noise.continuum[cells["group"]], 1e-300)
    bound = np.maximum(cells["power"] / variance - cells["count"] / 2, 0).sum()
    return bool(chosen[1:].any() or bound > WORTH_FLAGGING * statistics.cells["count"].sum())


def _with_flags(
    old: Screen, workspace: Workspace, statistics: Statistics, faults: Faults, found: Flagged, on_residuals: bool
) -> Screen:
    labels, cells = workspace.metadata.antenna_labels, statistics.cells
    pairs = np.unique(np.c_[cells["low"], cells["high"]][faults.on_bad], axis=0)
    texts = {
        "outliers": f"{found.samples['outliers']} samples stood far above the rest of their baselines"
        + "' residuals" * on_residuals,
        "antennas": f"{listed(labels[k] for k in np.unique(faults.dead['antenna']))} gave only noise for a time",
        "baselines": f"{listed(f'{labels[low]}&{labels[high]}' for low, high in pairs)} disagreed with the rest",
    }
    shares, left = dict(old.shares), (1 - sum(old.shares.values())) / cells["count"].sum()
    result = old.with_flags({key: RowFlags.joined(parts) for key, parts in found.flags.items()})
    for cause in (cause for cause in CAUSES if found.samples[cause]):
        shares[cause] = shares.get(cause, 0) + float(found.samples[cause] * left)
        log.info("Flagging %s of the data: %s.", _percent(found.samples[cause] * left), texts[cause])
        result = _noted(result, "flags", texts[cause])
    return replace(result, shares=shares)


def _with_weights(old: Screen, workspace: Workspace, statistics: Statistics, factors: Reweighting) -> Screen:
    bins, weights = statistics.bins, dict(old.channel_weights)
    for group, values in factors.channels.items():
        key = divmod(group, bins.windows)
        values = factors.groups[group] * (_as_stored(values, workspace, key[1]) if np.ptp(values) else values[:1])
        if (values != 1).any():
            weights[key] = (weights.get(key, 1) * values).astype(np.float32)
    result = replace(old, channel_weights=weights, improvement=old.improvement * factors.cost)
    if (factors.antennas != 1).any():
        starts = np.flatnonzero(np.diff(bins.time_range, prepend=-1))
        table = factors.antennas[bins.time_range[starts]] * (1 if old.antenna_weights is None else old.antenna_weights)
        result = replace(result, times=bins.times[starts], antenna_weights=table.astype(np.float32))
    culprits = factors.culprits(workspace)
    log.info("Reweighting, which lowers the noise %.2f times: %s.", factors.cost, culprits)
    return _noted(result, "weights", culprits)


def _with_lines(old: Screen, workspace: Workspace, found: Lines, statistics: Statistics) -> Screen:
    """A line in one set is left out of all that share its window."""
    lines = dict(old.lines)
    for group, mask in found.channels.items():
        window = group % len(workspace.metadata.windows)
        mask, selected = (
            _as_stored(mask, workspace, window) | lines.get(window, False),
            workspace.filter.channels[window],
        )
        if mask[selected].mean() <= MOST_LINES:
            lines[window] = mask
    if channel_text(lines) == channel_text(old.lines):
        return old
    log.info("Leaving channels %s out of the continuum. To calibrate on them, give --lines none.", channel_text(lines))
    text = "they depart from the continuum, as a spectral line or steady interference does; they are still corrected"
    flux = max(old.line_flux, found.flux / sum(weights.sum() for weights in statistics.weights.values()))
    power, group, channel = found.brightest
    peak = old.brightest_line or (group % len(workspace.metadata.windows), channel * workspace.average) * (power > 0)
    return replace(old, lines=lines, line_flux=float(flux), brightest_line=peak, notes=old.notes | {"lines": [text]})


def _with_clean_lines(old: Screen, workspace: Workspace, bins: Bins, noise: Noise) -> Screen:
    """Bursts that hit the continuum hit the lines too, which are corrected and so must be rid of them."""
    variances, found = np.zeros(len(workspace.sources) * bins.windows), Flagged()
    variances[: len(noise.continuum)] = np.nan_to_num(noise.continuum)
    # The noise was measured with the weights of the present screen.
    whole = workspace.unaveraged(replace(workspace.screen, flags=old.flags, lines={}))
    for part in whole.map(flag_bursts, bins, old.lines, variances, label="Flagging"):
        found.add(part)
    return old.with_flags({key: RowFlags.joined(parts) for key, parts in found.flags.items()})


def _as_stored(values: np.ndarray, workspace: Workspace, window: int) -> np.ndarray:
    """Spread values of averaged channels over the file's own."""
    return np.repeat(values, workspace.average)[: len(workspace.metadata.windows[window].frequency)]


def _noted(screened: Screen, key: str, text: str) -> Screen:
    return replace(screened, notes=screened.notes | {key: [*screened.notes.get(key, ()), text]})


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "under 0.1%"


def _word(value: object) -> str:
    return "none" if value is False else "auto" if value is None or value is True else units.as_text(value).lower()


def _causes(options: Screening) -> list[str]:
    if (text := _word(options.autoflag)) in ("all", "auto", "none"):
        return [] if text == "none" else list(CAUSES)
    if not set(words := [word.strip() for word in text.split(",")]) <= set(CAUSES):
        raise UsageError(f"--autoflag {text} is unknown. Give all, none, or some of {','.join(CAUSES)}.")
    return words


def _given_lines(workspace: Workspace, options: Screening) -> dict[int, np.ndarray]:
    if _word(options.lines) in ("auto", "none"):
        return {}
    try:
        masks = Filter(Selection(spw=options.lines), workspace.metadata, 0.0).channels
    except (UsageError, DataError) as error:
        raise type(error)(str(error).replace("--spw", "--lines")) from None
    lines = {window: masks[window] for window in workspace.timeline.windows if masks[window].any()}
    if all(not (workspace.filter.channels[window] & ~masks[window]).any() for window in workspace.timeline.windows):
        raise UsageError(f"--lines {units.as_text(options.lines)} leaves no continuum. Name channels, as in 0:5~9.")
    return lines
