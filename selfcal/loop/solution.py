"""Solving an accepted recipe on all baselines, against the original data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from selfcal.gains import estimate as estimates
from selfcal.gains.assemble import assemble
from selfcal.gains.intervals import Layout
from selfcal.gains.options import SolveOptions
from selfcal.gains.sums import Sums, completed
from selfcal.gains.table import Gains
from selfcal.loop import factors
from selfcal.loop.evidence import Evidence, with_gains
from selfcal.loop.holdout import Score
from selfcal.loop.recipe import Grouping, Recipe, Term
from selfcal.loop.stopping import Closure, closure_squares
from selfcal.loop.table import Track, tabulate, track_of
from selfcal.tasks.solve import reference_antennas


@dataclass(frozen=True, eq=False)
class Solution:
    """The gains of one round.

    Attributes
    ----------
    table, track
        The product of all factors: at every time stamp, and at every integration.
    phases : Gains
        The phase factor alone, one solution for each interval, with the solver's verdicts.
    estimate, layout
        The same before referencing, and its cells.
    offsets : (epoch, band, hand, antenna), optional
    """

    recipe: Recipe
    table: Gains
    track: Track
    phases: Gains
    estimate: estimates.Estimate
    layout: Layout
    offsets: np.ndarray | None
    closure: Closure


def solve_recipe(evidence: Evidence, recipe: Recipe, options: SolveOptions, phased: Score) -> Solution | None:
    """Solve on all the data; `phased` is the trial of the phases alone. Gives None if every gain is flagged."""
    workspace, cells, graph = evidence.workspace, evidence.cells, evidence.graph
    layout, offsets = cells.coarser(recipe.phase), None
    if recipe.phase.offsets:
        epoch = cells.epoch[evidence.sums.intervals]
        offsets = factors.constant_offsets(graph, evidence.sums.coherence, epoch, cells.epoch.max() + 1)
    found, closure = [], np.zeros(2)
    for sums in phase_sums(evidence, layout, offsets):
        found.append(estimates.estimate(sums, layout, options, threads=workspace.threads))
        closure += closure_squares(graph, sums, found[-1])
    estimate = estimates.join(found)
    if estimate.flag.all():
        return None
    term = recipe.phase
    options = replace(options, solint=term.solint, gaintype=term.gaintype, combine=sorted(term.combine))
    phases = assemble(estimate, layout, workspace.metadata, options, reference_antennas(workspace, options.refant))
    track = track_of(phases, cells)
    if offsets is not None:
        references = np.concatenate([part.reference for part in phases.solutions])
        primary = np.bincount(references[references >= 0]).argmax()
        track = track.times((offsets * offsets[..., primary, None].conj())[cells.epoch])
    if recipe.amplitude:
        track = track.times(_amplitudes(evidence, recipe.amplitude, track, phased))
    table = tabulate(track, cells, workspace.metadata, phases)
    table = replace(table, settings=table.settings | {"mode": recipe.mode})
    noise = (float(values.sum()) for values in estimates.scatter(evidence.sums))
    return Solution(recipe, table, track, phases, estimate, layout, offsets, Closure(*closure.tolist(), *noise))


def phase_sums(evidence: Evidence, layout: Layout, offsets: np.ndarray | None) -> Iterator[Sums]:
    """Yield the sums that the phases of a layout are solved from."""
    if offsets is None:
        return _regrouped(evidence, layout, None)
    product = evidence.graph.product(offsets)
    return _regrouped(evidence, layout, lambda integrations: product[evidence.cells.epoch[integrations]])


def _regrouped(evidence: Evidence, layout: Layout, known: Callable[[np.ndarray], np.ndarray] | None) -> Iterator[Sums]:
    """Yield whole intervals of a layout, after taking out the products of gains `known` at each integration."""
    parts = (part if known is None else with_gains(part, known(part.intervals)) for part in evidence.parts())
    whole = completed((part.regroup(evidence.cells.layout, layout) for part in parts), layout)
    return (part for part in whole if len(part.intervals))


def _amplitudes(evidence: Evidence, term: Term, phases: Track, phased: Score) -> np.ndarray:
    """Give the amplitudes at each integration, 1 where there were no data."""
    cells, graph = evidence.cells, evidence.graph
    layout = cells.coarser(term)
    amplitude = np.zeros((len(layout.intervals), len(layout.bands), layout.hands, graph.antennas))

    def known(integrations: np.ndarray) -> np.ndarray:
        return factors.grouped_products(graph, phases.gain[integrations], phases.group[integrations])

    for sums in _regrouped(evidence, layout, known):
        aligned, power = sums.coherence.real, sums.model_power
        amplitude[sums.intervals] = factors.fit_amplitudes(graph, aligned, power, phased.scale, phased.noise)
    grouping = Grouping(cells, term, np.arange(len(cells.time)), cells.layout.intervals.rows)
    amplitude = grouping.expand(factors.normalised(amplitude))
    return np.where(amplitude > 0, amplitude, 1)
