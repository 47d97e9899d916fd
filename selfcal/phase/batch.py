"""Solve many problems on the same baselines: choose the data, solve each connected group, and judge the result."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from imaging.jit.threads import in_order
from selfcal.errors import UsageError
from selfcal.phase.data import Data, prepare
from selfcal.phase.linear import Floats
from selfcal.phase.low_rank import prove
from selfcal.phase.problem import Indices, Mask, arc
from selfcal.phase.restarts import CERTIFIED, COST, FIGURES, GAP, MARGIN, RIVAL_COST, solve_rows
from selfcal.phase.trees import grow_trees, keep_loops, offending, residuals_of
from selfcal.phase.verdict import CLOSE_RIVAL, METHODS, Verdict

_BLOCK_CELLS = 1 << 16  # problems times baselines in one piece of work, to stay in the cache

# The lattice search, for the chord cost and for the arc cost: the most closure baselines, and the nodes to visit.
_SEARCH_LIMITS = {True: (28, 20_000), False: (200, 300_000)}
_SEARCH_POINTS = 12


@dataclass(frozen=True, eq=False)
class BatchSolution:
    """The solutions of many problems. A problem with nothing to solve has NaN figures and `Verdict.NONE`.

    Attributes
    ----------
    phases, rival_phases : (problems, antennas) float64
        Radians in (-pi, pi]; 0 at the lowest antenna of each group and where unsolved. Without a rival both agree.
    group : (problems, antennas) int64
        Connected component, from 0; -1 for an antenna that was not solved.
    used : (problems, baselines) bool
        The baselines that entered the final solution.
    cost, gap, margin, rival_cost, rival_chi_square : (problems,) float64
        As in `PhaseSolution`.
    certified : (problems,) bool
        Whether every group is proven.
    verdict : (problems,) int8
    """

    phases: Floats
    rival_phases: Floats
    group: Indices
    used: Mask
    cost: Floats
    certified: Mask
    gap: Floats
    margin: Floats
    rival_cost: Floats
    rival_chi_square: Floats
    verdict: NDArray[np.int8]


def solve_batch(
    antenna1: Indices,
    antenna2: Indices,
    coherence: NDArray[np.complex128],
    antennas: int,
    *,
    method: str = "certified",
    weights: Floats | None = None,
    noise_variance: Floats | None = None,
    threshold: float = 0.0,
    drop_offenders: bool = False,
    rivals: bool = True,
    loops_only: bool = True,
    threads: int = 1,
) -> BatchSolution:
    """Solve ``arg X = a[antenna1] - a[antenna2]`` for each problem. No result depends on the other problems.

    Parameters
    ----------
    antenna1, antenna2 : (baselines,) int64
        Below `antennas`.
    coherence : (problems, baselines) complex128
        0, or not finite, where a baseline is absent.
    method, threshold, drop_offenders
        As for `solve_phases`.
    weights : (problems, baselines) float64, optional
        To use in place of ``|X|``.
    noise_variance : (problems,) float64, optional
        Per real component of a visibility of unit weight; NaN where unknown.
    rivals : bool
        False skips the search for the rivals of a proven solution, and the chord cost's second proof and lattice.
    loops_only : bool
        Leave unsolved the antennas on no closed loop of the data. Baselines that the method drops still count.
    threads : int
    """
    if method not in METHODS:
        raise UsageError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    antenna1, antenna2, antennas = np.array(antenna1, np.int64), np.array(antenna2, np.int64), int(antennas)
    coherence = np.asarray(coherence, np.complex128)

    def solve_block(rows: slice) -> BatchSolution:
        own_weights = None if weights is None else weights[rows]
        own_noise = None if noise_variance is None else noise_variance[rows]
        data = prepare(antenna1, antenna2, coherence[rows], own_weights, own_noise, threshold)
        if loops_only:
            keep_loops(antenna1, antenna2, data.weights, antennas)
        if method == "truncated":
            data.weights[offending(_closures(data, antennas))] = 0
        solution = _solve(data, antennas, chord=method == "certified", rivals=rivals)
        again = np.flatnonzero(solution.verdict == Verdict.AMBIGUOUS)
        if drop_offenders and again.size:
            _drop_offenders(solution, again, data.take(again, data.weights[again]), chord=method == "certified")
        return solution

    problems = len(coherence)
    length = max(1, min(_BLOCK_CELLS // max(antenna1.size, antennas, 1), -(-problems // threads)))
    blocks = [slice(start, start + length) for start in range(0, max(problems, 1), length)]
    if len(parts := list(in_order(solve_block, blocks, threads))) == 1:
        return parts[0]
    return BatchSolution(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(BatchSolution)))


def _drop_offenders(solution: BatchSolution, rows: Indices, data: Data, *, chord: bool) -> None:
    """Solve some rows again without their offending baselines, and judge those phases on all the baselines."""
    antennas = solution.phases.shape[1]
    weights = np.where(offending(_closures(data, antennas), at_least_one=True), 0, data.weights)
    phases = _solve(replace(data, weights=weights), antennas, chord=chord, rivals=True).phases
    residuals = residuals_of(data.antenna1, data.antenna2, data.phases, phases)
    cost = np.average(2 - 2 * np.cos(residuals) if chord else residuals**2, axis=1, weights=data.weights)
    solution.rival_phases[rows], solution.rival_cost[rows] = solution.phases[rows], solution.cost[rows]
    solution.gap[rows] = np.maximum(cost - solution.cost[rows], 0)
    solution.phases[rows], solution.cost[rows], solution.rival_chi_square[rows] = phases, cost, np.nan
    solution.certified[rows], solution.verdict[rows] = False, Verdict.DROPPED


def _closures(data: Data, antennas: int) -> Floats:
    tree_phases, _ = grow_trees(data.antenna1, data.antenna2, data.weights, data.phases, antennas)
    return np.where(data.weights > 0, residuals_of(data.antenna1, data.antenna2, data.phases, tree_phases), 0.0)


def _solve(data: Data, antennas: int, *, chord: bool, rivals: bool) -> BatchSolution:
    """Give each connected group a row of its own, solve the rows, and put each problem together again."""
    problems, used = len(data.weights), data.weights > 0
    tree_phases, group = grow_trees(data.antenna1, data.antenna2, data.weights, data.phases, antennas)
    groups = group.max(axis=1, initial=-1) + 1
    owner, label = np.nonzero(np.arange(groups.max(initial=0)) < groups[:, None])
    members = group[owner] == label[:, None]
    rows = data if (groups == 1).all() else data.take(owner, data.weights[owner] * members[:, data.antenna1])
    closures = np.count_nonzero(rows.weights, axis=1) - members.sum(axis=1) + 1

    best, rival, figures = _run(rows, tree_phases[owner], chord=chord, rivals=rivals)
    for row in np.flatnonzero((figures[:, CERTIFIED] == 0) & (closures > 0) & (rivals or not chord)):
        one = rows.take(np.array([row]), rows.weights[row][None])
        residuals = residuals_of(one.antenna1, one.antenna2, one.phases[0], best[row])
        if chord and prove(one.antenna1, one.antenna2, one.weights[0], residuals):
            figures[row, CERTIFIED], figures[row, GAP] = 1, 0
        elif closures[row] <= _SEARCH_LIMITS[chord][0]:
            best[row], rival[row], figures[row] = _search(one, best[row], rival[row], chord=chord, rivals=rivals)

    # What the model leaves unexplained misleads as noise does, so the larger of the two estimates counts.
    excess = figures[:, RIVAL_COST] - figures[:, COST]
    measured = rows.noise / np.sum(rows.amplitudes, axis=1, where=rows.weights > 0)
    with np.errstate(divide="ignore", over="ignore"):
        chi_square = np.maximum(excess, 0) / np.maximum(measured, figures[:, COST] / np.maximum(closures, 1))

    def least(values: Floats) -> Floats:
        result = np.full(problems, np.inf)
        np.minimum.at(result, owner, values)
        return np.where(result < np.inf, result, np.nan)

    def mean(values: Floats) -> Floats:
        return np.where(groups > 0, np.bincount(owner, share * values, problems), np.nan)

    def joined(values: Floats) -> Floats:
        result = np.zeros((problems, antennas))
        np.add.at(result, owner, members * arc(values - values[np.arange(len(values)), members.argmax(axis=1), None]))
        return result

    totals = rows.weights.sum(axis=1)
    share = totals / np.bincount(owner, totals)[owner]
    cost, closest, certified = mean(figures[:, COST]), least(chi_square), least(figures[:, CERTIFIED]) == 1
    nearest = chi_square == closest[owner]
    verdict = np.select(
        [groups == 0, ~certified, closest < CLOSE_RIVAL],
        [Verdict.NONE, Verdict.UNPROVEN, Verdict.AMBIGUOUS],
        Verdict.CLEAR,
    )
    return BatchSolution(
        phases=joined(best),
        rival_phases=joined(np.where(nearest[:, None], rival, best)),
        group=group,
        used=used,
        cost=cost,
        certified=certified,
        gap=mean(figures[:, GAP]),
        margin=least(figures[:, MARGIN]),
        rival_cost=cost + least(np.where(nearest, share * excess, np.inf)),
        rival_chi_square=closest,
        verdict=verdict.astype(np.int8),
    )


def _run(data: Data, starts: Floats, *, chord: bool, rivals: bool) -> tuple[Floats, Floats, Floats]:
    shape = len(data.weights), starts.shape[1]
    results = np.zeros(shape), np.zeros(shape), np.empty((shape[0], FIGURES))
    if shape[0]:
        arrays = data.antenna1, data.antenna2, data.weights, data.phases, data.phasors
        solve_rows(*arrays, starts, chord, bool(rivals), *results)
    return results


def _search(data: Data, best: Floats, rival: Floats, *, chord: bool, rivals: bool) -> tuple[Floats, Floats, Floats]:
    """Solve one row again, from the nearest lattice points too. A search that ends proves the least arc cost."""
    from selfcal.phase.wraps import Wraps  # most runs never need the lattice

    used = data.weights[0] > 0
    wraps = Wraps(data.antenna1[used], data.antenna2[used], data.weights[0, used], data.phases[0, used], best.size)
    found = wraps.lattice().nearest(wraps.centre, count=_SEARCH_POINTS, budget=_SEARCH_LIMITS[chord][1])
    starts = np.vstack([best, rival, wraps.phases_at(found.points)])
    best, rival, figures = (values[0] for values in _run(data, starts, chord=chord, rivals=rivals))
    if found.complete and not chord:
        figures[CERTIFIED], figures[GAP] = 1, 0
    return best, rival, figures
