"""`find_minima`: the local minima of the arc cost, each with the chord minimum that it leads to."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from selfcal import units
from selfcal.errors import DataError, UsageError
from selfcal.phase.data import Data, prepare_one
from selfcal.phase.descent import descend, refine
from selfcal.phase.linear import Floats
from selfcal.phase.problem import TURN, Indices, arc, extract
from selfcal.phase.solver import PhaseSolution, solve_phases
from selfcal.phase.trees import residuals_of
from selfcal.phase.wraps import Wraps

#: Nodes of the search tree to visit unless told otherwise: enough for all the minima of any 6 antennas.
DEFAULT_BUDGET = 3_000_000

#: With more closure baselines than this no lattice is formed, and restarts take the search's place.
MOST_CLOSURES = 400

#: The most antennas with data. Every minimum costs a few factorisations of a matrix of this size.
MOST_ANTENNAS = 1024

_POINT_CELLS = 2**22  # lattice points held at once, times closure baselines
_REDUCTION_PER_NODE = 32  # a lattice is reduced only if the cube of its size is within this many budgets
_FIRST_POINTS = 64
_GROWTH = 16
_RESTART_CELLS = 2**16  # restarts times baselines
_RESTARTS = (4, 512)
_LISTED_CELLS = 2**13  # minima listed after a search cut short, times antennas
_EDGE = 1e-13  # a residual this near a half turn lies on a ridge of the cost, not in a minimum


@dataclass(frozen=True, eq=False)
class Minimum:
    """One local minimum of the arc cost. Angles are radians, and costs are weighted means of squares.

    Attributes
    ----------
    ambiguity : (closures,) int
        The whole turns ``v`` on the closure baselines, with ``C residuals = closure phases - 2 pi v``.
    phases : (antennas,) float
        0 at the lowest antenna of each group.
    residuals : (baselines,) float
        0 for a baseline with no data.
    arc_cost, chord_cost : float
        Both costs at `phases`.
    refined_phases, refined_residuals, refined_chord_cost
        The same for the minimum of the chord cost that a trust region reaches from here.
    linked : bool
        Whether that refinement left the turns as they were, so that an arc step from the chord minimum leads back.
    returns_to : int or None
        The index of the arc minimum that this step leads to, if it is listed. Its own, if `linked`.
    """

    ambiguity: Indices
    phases: Floats
    residuals: Floats
    arc_cost: float
    chord_cost: float
    refined_phases: Floats
    refined_residuals: Floats
    refined_chord_cost: float
    linked: bool
    returns_to: int | None


@dataclass(frozen=True, eq=False)
class Minima(Sequence[Minimum]):
    """A sequence of `Minimum` by rising arc cost, with the problem that they belong to.

    Attributes
    ----------
    complete : bool
        Whether the search finished, so that none of the minima asked for is missing.
    solution : PhaseSolution
        What `solve_phases` makes of the same problem, with its verdict and rival.
    antenna1, antenna2 : (baselines,) int
    weights : (baselines,) float
        With sum 1; 0 for a baseline that was not used.
    baseline_phases : (baselines,) float
    closure_baselines : (closures,) int
        The baselines outside the spanning tree, ascending: those that each `ambiguity` refers to.
    closure_phases : (closures,) float
    """

    items: tuple[Minimum, ...]
    complete: bool
    solution: PhaseSolution
    antenna1: Indices
    antenna2: Indices
    weights: Floats
    baseline_phases: Floats
    closure_baselines: Indices
    closure_phases: Floats

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.items[index]

    def __iter__(self) -> Iterator[Minimum]:
        return iter(self.items)

    def __repr__(self) -> str:
        return f"<Minima: {len(self)} found, {sum(item.linked for item in self)} linked, complete={self.complete}>"


def find_minima(
    antenna1: ArrayLike,
    antenna2: ArrayLike,
    coherence: ArrayLike,
    *,
    count: int | None = None,
    max_residual: Any = None,
    weights: ArrayLike | None = None,
    threshold: float = 0.0,
    noise_variance: float | None = None,
    budget: int = DEFAULT_BUDGET,
    antennas: int | None = None,
) -> Minima:
    """List the local minima of the arc cost by a lattice search, and refine each on the chord cost.

    One linked minimum means a reliable calibration. Two of like cost mean that the data cannot choose.

    Parameters
    ----------
    antenna1, antenna2, coherence, weights, threshold, noise_variance, antennas
        As for `solve_phases`, for one problem.
    count : int, optional
        Only this many of the best. By default all.
    max_residual : float or angle quantity, optional
        Only the minima whose residuals are all below this, in radians.
    budget : int
        The nodes that the search may visit. If it runs out, or the array is too large to search, the best minima
        that it and seeded restarts found come back, with ``complete`` false.

    Returns
    -------
    Minima
    """
    data, antennas = prepare_one(antenna1, antenna2, coherence, weights, threshold, antennas)
    check_antenna_count(data.antenna1, data.antenna2)
    count, budget = None if count is None else _positive(count, "count"), _positive(budget, "budget")
    bound = _residual_bound(max_residual)
    solution = solve_phases(
        antenna1,
        antenna2,
        coherence,
        weights=weights,
        threshold=threshold,
        noise_variance=noise_variance,
        antennas=antennas,
    )
    landscape = _Landscape(data, antennas)
    wraps = landscape.wraps

    complete, starts = wraps.edges.size == 0, wraps.tree_phases[None]
    if 0 < wraps.edges.size <= min(MOST_CLOSURES, math.cbrt(_REDUCTION_PER_NODE * budget)):
        points, complete = _search(wraps, count, bound, budget)
        starts = wraps.phases_at(points)
    if not complete:
        count = count or max(_RESTARTS[0], _LISTED_CELLS // antennas)
        starts = np.vstack([starts[:count], landscape.restarts(solution)])

    found = {}
    for start in starts:
        phases, cost = landscape.down(descend, start)
        if np.abs(landscape.residuals(phases)[landscape.used]).max() < bound:
            found[wraps.point_of(phases).tobytes()] = cost, phases
    ranked = sorted(found, key=lambda key: found[key][0])[:count]
    index = {key: number for number, key in enumerate(ranked)}
    items = tuple(landscape.minimum(*found[key], index) for key in ranked)
    return Minima(
        items,
        complete,
        solution,
        data.antenna1,
        data.antenna2,
        landscape.weights,
        np.where(landscape.present, data.phases[0], 0.0),
        np.flatnonzero(landscape.used)[wraps.edges],
        wraps.closures,
    )


def refined_from(start: Floats, antenna1: Indices, antenna2: Indices, coherence: ArrayLike, weights: Floats) -> Floats:
    """Give the minimum of the chord cost that is reached from some phases."""
    return _Landscape(*prepare_one(antenna1, antenna2, coherence, weights, 0.0, len(start))).down(refine, start)[0]


def minimum_near(minima: Minima, refined: Floats) -> Minimum:
    """Describe a chord minimum of the same problem by the arc minimum that a descent from it reaches."""
    baselines = minima.antenna1, minima.antenna2, np.exp(1j * minima.baseline_phases), minima.weights
    landscape = _Landscape(*prepare_one(*baselines, 0.0, len(refined)))
    phases, cost = landscape.down(descend, refined)
    return landscape.minimum(cost, phases, {}, refined)


def check_antenna_count(antenna1: Indices, antenna2: Indices) -> None:
    """Refuse baselines among more antennas than minima can be listed for."""
    if (count := len(np.union1d(antenna1, antenna2))) > MOST_ANTENNAS:
        raise DataError(
            f"Minima are listed for at most {MOST_ANTENNAS} antennas, and there are {count}. "
            "Select fewer, or just solve: the verdict says whether there is a rival."
        )


def _search(wraps: Wraps, count: int | None, bound: float, budget: int) -> tuple[Indices, bool]:
    """The lattice points that are local minima, best first, and whether they are all that were asked for.

    Residuals below `bound` keep the cost below its square, under *any* weights. So the best few are sought by rising
    true cost, and all are sought under equal weights, whose ellipsoid is far smaller if the true ones are uneven.
    """
    most = _POINT_CELLS // wraps.edges.size
    radius = (bound / TURN) ** 2

    def minima_among(points: Indices) -> Indices:
        residuals = wraps.residuals_at(points)
        inside = np.abs(residuals).max(axis=1) < bound
        return points[inside][np.argsort(residuals[inside] ** 2 @ wraps.weights, kind="stable")]

    lattice, asked = wraps.lattice(), _FIRST_POINTS + 4 * (count or 0)
    loops = wraps.loop_matrix
    equal = np.full(wraps.weights.size, 1 / loops.any(axis=0).sum())  # a baseline on no loop has no residual
    half = wraps.edges.size / 2
    log_points = (
        half * math.log(math.pi * radius) - math.lgamma(half + 1) + np.linalg.slogdet(loops / equal @ loops.T)[1] / 2
    )
    # The ellipsoid holds about as many points as its volume.
    countable = log_points < math.log(most)
    while True:
        nearest = lattice.nearest(wraps.centre, count=min(asked, most), radius=radius, budget=max(budget // 4, 1))
        budget -= nearest.nodes
        minima = minima_among(nearest.points)
        if nearest.complete and (len(nearest.points) < min(asked, most) or len(minima) >= (count or math.inf)):
            return minima[:count], True
        if countable or not nearest.complete or asked >= most:
            break
        asked *= _GROWTH
    if countable:
        everything = wraps.lattice(equal).within(wraps.centre, radius, budget=max(budget, 1), limit=most)
        if everything.complete:
            return minima_among(everything.points)[:count], True
    return minima, False


class _Landscape:
    """The costs of one problem, at phases in the caller's numbering of the antennas."""

    def __init__(self, data: Data, antennas: int) -> None:
        self.data, self.antennas = data, antennas
        first, second, phases = data.antenna1, data.antenna2, data.phases[0]
        self.used = used = data.weights[0] > 0
        self.present = data.present[0]
        self.weights = data.weights[0] / data.weights.sum()
        self.wraps = Wraps(first[used], second[used], self.weights[used], phases[used], antennas)
        self.lowest = self.wraps.tree.component
        # A baseline that is the only link between two groups always has a zero residual. Adding such links makes
        # one connected problem with the same minima.
        roots = np.unique(self.lowest[first[used]])
        links = np.ones(roots.size - 1)
        self.problem = extract(
            np.concatenate([first, roots[:-1]]),
            np.concatenate([second, roots[1:]]),
            np.concatenate([data.weights[0], links]),
            np.concatenate([phases, 0 * links]),
            np.concatenate([data.phasors[0], links.astype(complex).view(float)]),
            antennas,
        )
        self.scale = 1 + links.size / data.weights.sum()

    def down(self, method: Any, start: Floats) -> tuple[Floats, float]:
        """Run `descend` or `refine`, and give the phases and the cost at the end."""
        moving, phases = start[self.problem.antenna], np.zeros(self.antennas)
        cost = method(self.problem, moving)
        phases[self.problem.antenna] = moving
        return arc(phases - phases[self.lowest]), cost * self.scale

    def residuals(self, phases: Floats) -> Floats:
        """The wrapped residuals, 0 where there are no data."""
        data = self.data
        return np.where(self.present, residuals_of(data.antenna1, data.antenna2, data.phases[0], phases), 0.0)

    def restarts(self, solution: PhaseSolution) -> Floats:
        """The solver's best phases and their rival, then seeded moves away from the best, small and large."""
        number = int(np.clip(_RESTART_CELLS // self.used.sum(), *_RESTARTS))
        random = np.random.default_rng(0)
        moved = random.random((number, self.antennas)) < np.geomspace(1, 1 / self.antennas, number)[:, None]
        moves = moved * random.uniform(-np.pi, np.pi, moved.shape)
        return np.vstack([solution.phases, solution.rival_phases, self.wraps.tree_phases, solution.phases + moves])

    def minimum(self, cost: float, phases: Floats, index: dict[bytes, int], start: Floats | None = None) -> Minimum:
        """Refine an arc minimum, or another `start`, and follow the way back. `index` numbers minima by their turns."""
        refined, refined_cost = self.down(refine, phases if start is None else start)
        point, back, residuals = self.wraps.point_of(phases), self.wraps.point_of(refined), self.residuals(phases)
        return Minimum(
            ambiguity=point,
            phases=phases,
            residuals=residuals,
            arc_cost=cost,
            chord_cost=float(self.weights @ (2 * np.sin(residuals / 2)) ** 2),
            refined_phases=refined,
            refined_residuals=self.residuals(refined),
            refined_chord_cost=refined_cost,
            linked=bool((point == back).all()),
            returns_to=index.get(back.tobytes()),
        )


def _positive(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise UsageError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def _residual_bound(angle: Any) -> float:
    if angle is None:
        return np.pi - _EDGE
    radians = units.quantity(angle, "angle", "max_residual") if hasattr(angle, "unit") else angle
    if not 0 < radians <= np.pi:
        raise UsageError(f"max_residual {angle} is out of range. Give more than 0 and at most pi radians, 180 degrees.")
    return min(float(radians), np.pi - _EDGE)
