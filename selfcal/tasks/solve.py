"""One calibration: from data and a model to a gain table."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from selfcal import units
from selfcal._paths import PathLike
from selfcal.errors import DataError, UsageError
from selfcal.gains import estimate as estimates
from selfcal.gains.chain import ChainSolution, fit_chain
from selfcal.gains.correction import Calibration
from selfcal.gains.intervals import Solint
from selfcal.gains.options import SolveOptions
from selfcal.gains.slopes.tables import delays_alone, interval_table, margins_in_words, whole_table, wrap_margins
from selfcal.gains.solution import Problem
from selfcal.gains.sums import TALLIES
from selfcal.gains.table import Gains
from selfcal.gains.terms import Cells
from selfcal.io import outputs
from selfcal.io.arrays import Data, listed_data, named_data
from selfcal.io.gain_files import is_h5parm_name
from selfcal.io.tables import casacore
from selfcal.options.commands import SOLVE
from selfcal.options.data import EarlierTables, Reading, Replacing, Selection
from selfcal.options.declaring import pick, takes
from selfcal.options.solving import Choosing, Model
from selfcal.phase.minima import check_antenna_count
from selfcal.tasks.earlier import earlier_calibration
from selfcal.tasks.leakages import solve_leakage_table
from selfcal.tasks.models.flux_scale import fit_keeping_flux
from selfcal.tasks.models.naming import with_model
from selfcal.tasks.models.prediction import sky_for
from selfcal.tasks.solved_on import with_lineage
from selfcal.tasks.tables import own_tables, write_tables
from selfcal.visibilities import SkyModel
from selfcal.workspace.census import check, listed
from selfcal.workspace.coherence import lay_out
from selfcal.workspace.remarks import announce
from selfcal.workspace.selection import lookup
from selfcal.workspace.summing import gathered
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

WEAK_SNR = 4.0
"""A fit to pure noise reaches an antenna SNR of about 2. Below this median, a solution is no evidence of signal."""
WEAK_SLOPE_SNR = 5.0
"""The same with a search for slopes, with which noise reaches about 4.5."""
MOST_SLOPE_CELLS = 2**23
"""In one interval. Their sums take 400 MB, and the fit about as much again."""


@takes(*SOLVE)
def solve(data: Data, *, out: PathLike | None = None, **options: Any) -> Gains:
    """Find the antenna gains g that best fit ``V_ij = g_i conj(g_j) M_ij``. The data are only read.

    With `gaintable`, the result holds only what the earlier tables leave.

    Parameters
    ----------
    data : path, Visibilities, or a list of either
        The paths are of Measurement Sets, or of a UVFITS file.
    out : path, optional
        Where to store the gains: an H5parm if the name ends in ``.h5``, else a CASA table.
    model : str, path or object
        Besides what is listed below, an image, or any object with ``predict(uvw, frequency, field)``. With
        `Visibilities` it may be an array of their shape.
    """
    choices = read_choices(pick(Choosing, options).choose)
    with solving_on(data, options, out, frozenset(interval for interval, _, _ in choices)) as (workspace, gains):
        for interval, minimum, hand in choices:
            gains = gains.choose(interval, minimum, hand=hand)
    if "samples" in gains.settings:
        report(gains)
    if out is not None:
        write_tables(gains, workspace, out)
    return gains


def read_choices(given: Any) -> list[tuple[int, int, str | None]]:
    """Read "12:1", "12:1:R", several such with commas or in a list, pairs of numbers, or a dict of them."""
    items = list(given.items()) if isinstance(given, dict) else given if isinstance(given, list) else [given]
    texts = (":".join(map(str, item)) if isinstance(item, tuple) else str(item) for item in items if item is not None)
    choices = []
    for text in filter(None, map(str.strip, ",".join(texts).split(","))):
        if not (found := re.fullmatch(r"(\d{1,9}):(\d{1,4})(?::([RLXY]))?", text.upper(), re.ASCII)):
            raise UsageError(f"Cannot read --choose {text}. Give the interval and the minimum, both from 0: 390:1.")
        choices.append((int(found[1]), int(found[2]), found[3]))
    return choices


@contextmanager
def solving_on(
    data: Data, options: dict[str, Any], out: PathLike | None, wanted: frozenset[int]
) -> Iterator[tuple[Workspace, Gains]]:
    """Check a call of `solve`, and give its open workspace and the gains, which store the `wanted` intervals."""
    solving, earlier = pick(SolveOptions, options), pick(EarlierTables, options)
    model, overwrite = pick(Model, options), pick(Replacing, options).overwrite
    if wanted and (solving.slopes or solving.gaintype == "D" or solving.mode == "amplitude"):
        raise UsageError("Minima are of phases, with --gaintype G or T. Solve any slopes first, for --gaintable.")
    data, given = with_model(listed_data(data), model.model)
    inputs = [*named_data(data), *(earlier.gaintable or ()), given.path]
    if out is not None:
        outputs.check(out, outputs.GAINS, overwrite=overwrite, inputs=inputs)
        if not is_h5parm_name(out):
            casacore()  # refuse before solving, if it is missing
    reading = vars(pick(Reading, options))
    with Workspace(data, pick(Selection, options), model_column=given.sky is None, **reading) as workspace:
        for own in [] if out is None else own_tables(workspace, out):
            outputs.check(own, outputs.GAINS, overwrite=overwrite, inputs=inputs)
        if wanted:
            check_antenna_count(workspace.timeline.antenna1, workspace.timeline.antenna2)
        if solving.gaintype == "D":
            yield workspace, solve_leakage_table(workspace, given, earlier, model.primary_beam)
            return
        calibration = earlier_calibration(replace(earlier, parang=False) if earlier.parang else earlier, workspace)
        solint = solving.term.solint
        if given.path and not (solint.channels or solint.hertz):  # a bandpass needs every channel
            workspace.leave_out_lines()
        sky = sky_for(given, workspace, solving, model.primary_beam, earlier.parang)
        if earlier.parang and sky is None:
            raise UsageError("--parang cannot turn MODEL_DATA for a solve of gains. Give the model as a file.")
        gains = solve_workspace(workspace, sky, solving, calibration, has_flux=given.has_flux, wanted=wanted)
        gains = replace(gains, settings=gains.settings | {"parang": True}) if earlier.parang else gains
        announce(workspace)
        yield workspace, with_lineage(gains, workspace, calibration)


def reference_antennas(workspace: Workspace, refant: Any) -> list[int]:
    """Look up the user's reference antennas."""
    text = units.as_text(refant)
    return lookup(text, workspace.metadata.antenna_names, "antenna") if text else []


def pose(
    workspace: Workspace,
    sky: SkyModel | None,
    options: SolveOptions,
    calibration: Calibration | None = None,
    tally: np.ndarray | None = None,
) -> Problem:
    """Set a workspace against a model. Each pass over the data leaves its counts of `TALLIES` in `tally`."""
    cells, published = _cells(workspace, options), options.baseline_weights == "published"
    parts = gathered(
        workspace, cells.layout, sky, calibration, amplitude_weight=published, label="Solving", tally=tally
    )
    return Problem(cells, parts, options, tuple(reference_antennas(workspace, options.refant)), workspace.threads)


def _cells(workspace: Workspace, options: SolveOptions) -> Cells:
    """Lay out the cells: the solution intervals, or for slopes the channels and for rates the integrations of each."""
    term, names = options.term, options.slopes.split("+")
    cells = lay_out(workspace, term)
    if not options.slopes:
        return cells
    counts = [len(workspace.filter.channels[window]) for window in workspace.timeline.windows]
    needed = 1 + len(set(names) - {"rate"})
    if (sum(counts) if "spw" in term.combine else max(counts)) < needed:
        more = "Try --combine spw" if sum(counts) >= needed else "Use --gaintype G"
        raise DataError(
            f"--gaintype {options.gaintype} needs {needed} channels in a solution, and none has so many. {more}."
        )
    times = 1
    if "rate" in names:
        pairs = np.unique(np.column_stack([cells.layout.intervals.of_stamp, workspace.timeline.integration]), axis=0)
        if (times := int(np.bincount(pairs[:, 0]).max())) < 2:
            raise DataError("Rates need several integrations in an interval, and none has. Give a longer --solint.")
    width = -(-times * sum(counts) * cells.layout.hands * len(cells.graph.antenna1) // MOST_SLOPE_CELLS)
    if width > 1 and needed > 1:
        if width * needed > max(counts):
            raise DataError(
                "One interval holds too much to search for delays. Give a shorter --solint, or select less."
            )
        log.info("Channels are summed in runs of %d, which narrows the search for delays by that factor.", width)
    solint = Solint("int" if times > 1 else term.solint.time, width)
    return lay_out(workspace, replace(term, solint=solint, combine=term.combine - {"spw"}))


def _table(chain: ChainSolution, workspace: Workspace, options: SolveOptions) -> Gains:
    """Give a row for each interval. No common format holds rates, so with those every time stamp has its own."""
    settings = options.settings() | ({"wraps": margins} if (margins := wrap_margins(chain)) else {})
    gains = interval_table(chain, workspace.metadata, settings)
    if "rate" in options.slopes and (whole := whole_table(chain, workspace.metadata)):
        return replace(whole, settings=gains.settings | {"stepwise": True})
    return delays_alone(gains) if options.gaintype == "K" else gains


def solve_workspace(
    workspace: Workspace,
    sky: SkyModel | None,
    options: SolveOptions,
    calibration: Calibration | None = None,
    *,
    rivals: bool = True,
    has_flux: bool = True,
    wanted: frozenset[int] = frozenset(),
) -> Gains:
    """Solve an open workspace in one pass for each term, against its model column if `sky` is None.

    Unless the sky `has_flux`, amplitudes leave the data their own flux scale.
    """
    tally = np.zeros(len(TALLIES), dtype=np.int64)

    def fit(sky: SkyModel | None, options: SolveOptions) -> ChainSolution:
        storing = wanted if rivals and not options.slopes and options.mode != "amplitude" else None
        problem = replace(pose(workspace, sky, options, calibration, tally), rivals=rivals, storing=storing)
        return fit_chain(options.chain, problem)

    if sky is None or has_flux or options.mode == "phase":
        chain = fit(sky, options)
    else:
        options = replace(options, normalise=True)
        chain = fit_keeping_flux(fit, sky, options, workspace)
    solution = chain.phases
    assert solution
    whole, counts = solution.estimate, dict(zip(TALLIES, tally.tolist(), strict=True))
    if whole.flag.all():
        raise _nothing_solved(workspace, whole, counts, options)
    gains = _table(chain, workspace, options)
    timeline = workspace.timeline
    unsolved = whole.flag.all(axis=(0, 1, 2))
    if not workspace.filter.uv:  # a uv cut leaves data that are good, but were not seen
        unsolved &= whole.has_data.any(axis=(0, 1, 2))
    stranded = np.intersect1d(np.flatnonzero(unsolved), np.concatenate([timeline.antenna1, timeline.antenna2]))
    unseen = np.intersect1d(stranded, gains.settings["antennas_without_data"])
    outside = float((np.isin(timeline.antenna1, unseen) | np.isin(timeline.antenna2, unseen)).mean())
    facts = {
        "samples": counts,
        "median_snr": float(np.median(whole.snr[whole.group >= 0])),
        "data_at_stake": outside + (1 - outside) * solution.samples_lost / counts["used"],
        "stranded_antennas": stranded.tolist(),
        "preferred_antennas": reference_antennas(workspace, options.refant),
    }
    stored = solution.stored if solution.stored and len(solution.stored.cells) else None
    return replace(gains, settings=gains.settings | facts, stored=stored)


def report(gains: Gains) -> None:
    """Log what a user should know before applying freshly solved gains."""
    facts, names = gains.settings, gains.metadata.antenna_labels
    samples = facts["samples"]
    if samples["bad_weight"] + samples["bad_data"] + samples["bad_model"]:
        text = "Left out unflagged samples with a zero, NaN or infinite weight (%d), value (%d) or model (%d)."
        log.warning(text, samples["bad_weight"], samples["bad_data"], samples["bad_model"])
    references = np.concatenate([part.reference for part in gains.solutions])
    used, times = np.unique(references[references >= 0], return_counts=True)
    ranked = [f"{names[a]} ({n})" for n, a in sorted(zip(times, used, strict=True), reverse=True)]
    ignored = facts["preferred_antennas"] and facts["preferred_antennas"][0] not in used
    log.log(
        logging.WARNING if ignored else logging.INFO,
        "Reference antenna (intervals): %s.%s",
        listed(ranked),
        " The one asked for has no solution." if ignored else "",
    )
    if any(part.group is not None for part in gains.solutions):
        log.warning("The array is at times disconnected. Each group has its own reference, and calibrates only itself.")
    if facts["stranded_antennas"]:
        log.warning("No solution for %s.", listed(names[index] for index in facts["stranded_antennas"]))
    if facts["data_at_stake"] > 0:
        text = "Applying these gains would flag about %.1f%% of the data. `apply --failed pass` keeps them uncorrected."
        log.log(logging.WARNING if facts["data_at_stake"] > 0.05 else logging.INFO, text, 100 * facts["data_at_stake"])
    sloped = any(part.slopes for part in gains.solutions)
    if margins := facts.get("wraps"):
        log.log(logging.WARNING if margins["close"] else logging.INFO, "%s.", margins_in_words(margins).capitalize())
    if facts["median_snr"] < (WEAK_SLOPE_SNR if sloped else WEAK_SNR):
        log.warning(
            "The median SNR is only %.1f. So weak a fit can imprint the model on noise, and a proven minimum is no "
            "evidence of signal. Try a longer --solint, --gaintype T or --combine spw.",
            facts["median_snr"],
        )


def _nothing_solved(
    workspace: Workspace, found: estimates.Estimate, counts: dict[str, int], options: SolveOptions
) -> DataError:
    if counts["bad_model"] and not counts["used"]:
        model = workspace.sources[0].columns.model or "The model"
        return DataError(
            f"{model} is zero or not finite wherever there are data. Predict a model, or use --model point."
        )
    check(workspace)
    if not counts["used"]:
        return DataError("The earlier tables flag every sample. Check that they belong to these data.")
    if (found.group < 0).all():
        if options.mode != "phase" and found.quality.verdict.any():
            need = "a loop with an odd number of baselines, and data that resemble the model"
            return DataError(f"No interval fixes the amplitudes, which need {need}. Try --mode phase.")
        return DataError("No interval has a closed loop of baselines. Try a longer --solint, or --combine spw.")
    if found.snr.max() >= options.minsnr:
        return DataError(
            "Every solution is ambiguous and would be flagged. Improve the model, or use --ambiguous keep."
        )
    return DataError(
        f"No solution reaches --minsnr {options.minsnr:g}: the best has {found.snr.max():.1f}. "
        "Try a longer --solint, --gaintype T, --combine spw or a better model."
    )
