"""Global fringe fitting: a search along the spanning tree, the certified phases, and then all baselines at once."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from selfcal.gains.slopes.basis import Basis, whole_phase
from selfcal.gains.slopes.fringes import Fringes, phasors
from selfcal.gains.slopes.search import NEAR, Search
from selfcal.gains.slopes.weak import propagate
from selfcal.gains.slopes.wraps import resolve_wraps
from selfcal.graph.tree import potentials, spanning_forest
from selfcal.phase.batch import solve_batch
from selfcal.phase.trees import by_falling_weight

_SEARCHES = 4
"""How often each antenna may look for a higher peak, now that the others have moved."""
_WORTH_MOVING = 1.0
"""The gain in log-likelihood for which an antenna leaves its peak."""
_ABOVE_NOISE = 2.8
_ANCHORS, _FOR_STRAGGLERS = 32, 3
"""Fresh starts while nothing has been found, and while a few antennas may be held on peaks of noise by the others."""
_MOST_TRIALS = 2**22
"""Beliefs held at once, over all antennas. A problem with more is only searched along the tree."""
_TINY = 1e-30


class Fit(NamedTuple):
    """The result for some problems.

    Attributes
    ----------
    value, error : (problem, antenna, slope)
        In seconds, TECU and seconds per second. Only differences between antennas mean anything.
    snr, group : (problem, antenna)
        `group` numbers the connected parts of the array, and is -1 for an antenna with no data.
    margin : (problem, antenna)
        How much higher the chi-square is with the next best wraps between separated windows. NaN if not known.
    """

    value: np.ndarray
    error: np.ndarray
    snr: np.ndarray
    group: np.ndarray
    margin: np.ndarray


def fit_fringes(
    fringes: Fringes, basis: Basis, search: Search, *, pure: bool = False, rivals: bool = True, weak: bool = False
) -> Fit:
    """Find the slopes of every antenna.

    With `pure`, the one slope gives the phase at the pivot too. `rivals` gives the margins of the wraps,
    and `weak` goes on looking for fringes that are too weak to show on one baseline.
    """
    design = basis.design
    values, group = _with_phases(fringes, design, _along_tree(fringes, search))
    values = _climb(fringes, basis, search, values)
    if weak:
        values = _look_deeper(fringes, basis, search, values)
    values, margin = resolve_wraps(fringes, basis, search, values, rivals=rivals)
    snr, error = fringes.significance(values, design)
    if pure:
        lever = float(whole_phase(basis.names[0], basis.pivot) / basis.scale[0])
        turned = _whole_turns(values[..., 0], values[..., 1] * lever, error[..., 1] * abs(lever))
        values[..., 1:] = fringes.refine(turned[..., None], 1 + design[:, 1:] / lever) / lever
        error[..., 1] = error[..., 0] / abs(lever)
    return Fit(values[..., 1:] / basis.scale, error[..., 1:] / basis.scale, snr, group, margin)


def _along_tree(fringes: Fringes, search: Search) -> np.ndarray:
    """Search the baselines of the heaviest tree, and add their slopes up into those of the antennas.

    A baseline weighs what neighbouring samples have in common, which no slope changes and a dead antenna lacks.
    """
    graph, coherence, weight = fringes.graph, fringes.coherence, fringes.weight.sum(axis=1)
    strength = np.abs(np.einsum("psb,psb->pb", coherence[:, 1:], coherence[:, :-1].conj()))
    strength = np.where(weight > 0, strength / np.maximum(weight, _TINY) + _TINY, 0)
    ends, orders = (graph.antenna1, graph.antenna2), by_falling_weight(strength)
    present = np.count_nonzero(strength, axis=1)
    trees = np.array(
        [spanning_forest(*ends, order[:n], graph.antennas)[0] for order, n in zip(orders, present, strict=True)]
    )
    problem, baseline = np.nonzero(trees)
    noise = fringes.noise(coherence.sum(axis=1))[problem] * weight[problem, baseline]
    slopes = np.zeros((len(fringes), search.trials.shape[1], len(graph.antenna1)))
    slopes[problem, :, baseline] = search.peaks(coherence[problem, :, baseline], noise)[0]
    found = [
        [potentials(*ends, tree, each, graph.antennas, 0) for each in own]
        for tree, own in zip(trees, slopes, strict=True)
    ]
    return np.array(found).swapaxes(1, 2)


def _with_phases(fringes: Fringes, design: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put before the slopes the phases that are best for them. Give the groups too."""
    graph, values = fringes.graph, np.concatenate([np.zeros_like(slopes[..., :1]), slopes], axis=2)
    total = fringes.total(values, design)
    found = solve_batch(graph.antenna1, graph.antenna2, total, graph.antennas, rivals=False, loops_only=False)
    values[..., 0] = found.phases
    return values, found.group


def _climb(fringes: Fringes, basis: Basis, search: Search, values: np.ndarray) -> np.ndarray:
    """Refine on all baselines. Then search each antenna's stack of them, and start again from a higher peak."""
    design, active = basis.design, np.arange(len(fringes))
    values = fringes.refine(values, design)
    for _ in range(_SEARCHES):
        own = fringes[active]
        weight = own.per_antenna(own.weight.sum(axis=1))
        values[active] -= _typical(values[active], weight)
        gains = phasors(values[active], design)
        stack = own.stack(gains)
        noise = np.maximum(own.noise(own.total(values[active], design))[:, None] * weight, _TINY)
        slopes, score = search.peaks(stack.swapaxes(1, 2).reshape(-1, len(design)), noise.ravel())
        slopes, score = slopes.reshape(*weight.shape, -1), score.reshape(weight.shape)
        held = np.abs(np.sum(stack * gains.conj(), axis=1)).astype(float) ** 2 / (2 * noise)
        held -= search.penalty * (basis.rms(values[active, :, 1:]) > NEAR)
        moves = (score > held + _WORTH_MOVING) & (basis.rms(slopes - values[active, :, 1:]) > NEAR)
        again = np.flatnonzero(moves.any(axis=1))
        if not len(again):
            break
        slopes = np.where(moves[..., None], slopes, values[active, :, 1:])[again]
        active, own = active[again], own[again]
        values[active] = own.refine(_with_phases(own, design, slopes)[0], design)
    return values


def noise_snr(search: Search) -> float:
    """Give the rms signal-to-noise ratio that antennas seldom pass when their slopes have been fitted to noise."""
    return math.sqrt(2 * search.penalty) + _ABOVE_NOISE


def _look_deeper(fringes: Fringes, basis: Basis, search: Search, values: np.ndarray) -> np.ndarray:
    """Start again from each of the heaviest antennas in turn, for as long as a fit is no better than one to noise."""
    weight = fringes.per_antenna(fringes.weight.sum(axis=1))
    present, anchors = np.count_nonzero(weight, axis=1), np.argsort(-weight.round(6), axis=1, kind="stable")

    def judge(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give the aligned coherence, and the antennas' rms and least ratios over those of noise."""
        own = fringes[rows]
        snr = own.significance(values, basis.design)[0] / noise_snr(search)
        rms = np.sqrt(np.sum(snr**2, axis=1) / np.maximum(present[rows], 1))
        least = snr.min(axis=1, where=weight[rows] > 0, initial=np.inf)
        return np.column_stack([own.total(values, basis.design).real.sum(axis=1), rms, least])

    best = judge(np.arange(len(fringes)), values)
    step = _MOST_TRIALS // (len(search.trials) * weight.shape[1])
    for turn in range(min(_ANCHORS, weight.shape[1]) if step else 0):
        straggling = (best[:, 2] < 1) & (best[:, 1] < 2) & (turn < _FOR_STRAGGLERS)
        unsure = np.flatnonzero(((best[:, 1] < 1) | straggling) & (present > turn))
        for rows in (unsure[start : start + step] for start in range(0, len(unsure), step)):
            own = fringes[rows]
            slopes = propagate(own, search, anchors[rows, turn])
            found = _climb(own, basis, search, _with_phases(own, basis.design, slopes)[0])
            better = (figures := judge(rows, found))[:, 0] > best[rows, 0]
            values[rows[better]], best[rows[better]] = found[better], figures[better]
    return values


def _typical(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Give the values of the antenna whose first slope is the median, so that "near zero" means like the others."""
    order = np.argsort(np.where(weight > 0, values[..., 1], np.inf), axis=1)
    rows = np.arange(len(values))
    return values[rows, order[rows, np.count_nonzero(weight, axis=1) // 2]][:, None]


def _whole_turns(phase: np.ndarray, guess: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Add to each phase the turns that bring it nearest to what its slope suggests. All are (problem, antenna).

    A slope that is mostly noise suggests little: each is shrunk by how far the antennas differ beyond their errors.
    """
    weight = 1 / (error**2 + 1)
    weight /= weight.sum(axis=1, keepdims=True)
    guess = guess - np.sum(weight * guess, axis=1, keepdims=True)
    excess = np.sum(
        weight * (guess**2 - error**2 * (1 + np.sqrt(8 * np.sum(weight**2, axis=1, keepdims=True)))), axis=1
    )
    spread = np.maximum(excess, 1)[:, None]
    apart = guess * spread / (spread + error**2) - phase
    common = np.angle(np.sum(weight * np.exp(1j * apart), axis=1, keepdims=True))
    return phase + 2 * np.pi * np.round((apart - common) / (2 * np.pi))
