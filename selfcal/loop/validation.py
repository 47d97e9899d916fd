"""Cross-validation: fit a chain without some baselines, and see how well the gains and the model predict them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from selfcal._heap import release
from selfcal.gains.chain import ChainSolution, fit_chain
from selfcal.gains.solution import Solution, Track
from selfcal.gains.terms import Chain
from selfcal.loop.policy import POLICY
from selfcal.loop.summed import SummedData
from selfcal.phase.trees import grow_trees

_TINY = np.finfo(float).tiny
_ROUNDING = 1e-14
_WORTH_RELEASING = 2**25  # bytes of sums, whose trials leave several times as much behind


@dataclass(frozen=True, eq=False)
class Score:
    """How a prediction fares on the held-back cells, once the model has been given the flux scale that suits it best.

    Attributes
    ----------
    product : (integration or 1, band or 1, hand or 1, held-back baseline or 1)
        The predicted ``g_i conj(g_j)``, times `scale`.
    misfit : float
        The weighted sum of squared residuals.
    power, samples : float
        The misfit of predicting nothing, and the number of visibilities.
    """

    product: np.ndarray
    scale: float
    misfit: float
    power: float
    samples: float

    @property
    def noise(self) -> float:
        """Variance per real component at unit weight, errors of the model and of the gains included."""
        return max(self.misfit / max(2 * self.samples, 1), _TINY)


class CrossValidation:
    """The folds of the data summed against one model. They depend on the array alone, so all rounds share them.

    `judges` marks the baselines that may be held back, if not all.

    Attributes
    ----------
    folds : list of (baseline,) int
        The baselines that each trial holds back.
    """

    def __init__(self, data: SummedData, judges: np.ndarray | None = None, *, all_folds: bool = False) -> None:
        self.data, sums = data, data.sums
        present = sums.count > 0
        self.folds = _folds(data, present if judges is None else present & judges, all_folds)
        held = np.concatenate(self.folds)
        self._held = replace(sums, terms=sums.terms[..., held, :] * self._judged(present)[..., None])
        self._power, self._samples = float(self._held.data_power.sum()), float(self._held.count.sum())
        self.share = self._samples / max(float(sums.moments[..., 0].sum()), 1)
        self._sums: dict[tuple[bool, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._scores: dict[Chain, Score] = {}
        self._solutions: dict[bytes, dict[Chain, Solution]] = {}

    @property
    def brief(self) -> CrossValidation:
        """The first few folds alone, which are enough to rank many candidates. Their trials are shared."""
        return self._brief or self  # to hold itself would keep its sums from being freed

    @cached_property
    def _brief(self) -> CrossValidation | None:
        return self._of_first(POLICY.brief_cells // self.data.sums.count.size)

    @cached_property
    def first_folds(self) -> CrossValidation | None:
        """Fewer folds still, which show whether a candidate gains anything. None if `brief` is about as quick."""
        count = math.ceil(POLICY.first_folds * len(self.folds))
        return self._of_first(count) if 2 * count <= len(self.brief.folds) else None

    def _of_first(self, count: int) -> CrossValidation | None:
        if (count := max(count, 1)) >= len(self.folds):
            return None
        baselines = np.arange(len(self.data.cells.graph.antenna1))
        found = CrossValidation(self.data, np.isin(baselines, np.concatenate(self.folds[:count])))
        found._solutions = self._solutions
        return found

    def lead(self, one: Chain, other: Chain) -> float:
        """Give the advantage of one chain over another, from all the folds if the first few leave it in doubt."""
        sigma = self.advantage(self.score(one), self.score(other))
        if 0 < sigma < POLICY.advantage_sigma and len(self.folds) < POLICY.most_folds:
            every = CrossValidation(self.data, all_folds=True)
            every._solutions = self._solutions
            return every.advantage(every.score(one), every.score(other))
        return sigma

    @cached_property
    def untouched(self) -> Score:
        """The score of the input data."""
        return self._score(np.ones((1, 1, 1, 1)))

    def with_free_phases(self) -> Score:
        """Score a phase for each held-back cell, fitted to that cell. No phases of antennas can do better."""
        return self._score(np.exp(1j * np.angle(self._held.coherence)))

    def trial(self, chain: Chain, held: np.ndarray) -> ChainSolution:
        """Fit a chain without some baselines. Only when verdicts decide anything does a trial look for rivals."""
        problem = self.data.sample
        if len(held):
            used = np.isin(np.arange(len(problem.cells.graph.antenna1)), held, invert=True)
            problem = replace(problem, baselines=used, rivals=problem.options.ambiguous != "keep")
        return fit_chain(chain, problem, self._solutions.setdefault(held.tobytes(), {}))

    def solve(self, chain: Chain) -> ChainSolution:
        """Fit a chain on all the data."""
        return fit_chain(chain, self.data.whole)

    def score(self, chain: Chain) -> Score:
        if not chain:
            return self.untouched
        if chain not in self._scores:
            graph, cells = self.data.cells.graph, self.data.sums.intervals
            parts = [self.trial(chain, held).evaluate(cells).products(graph, held) for held in self.folds]
            self._scores[chain] = self._score(np.concatenate(parts, axis=-1))
            if self.data.sums.terms.nbytes > _WORTH_RELEASING:
                release()
        return self._scores[chain]

    def advantage(self, one: Score, other: Score) -> float:
        """Tell by how many standard deviations one prediction beats another.

        Each cell's noise is taken from its own residual, so neither wrong weights nor outliers can pass for signal.
        """
        held, product = self._held, one.product.astype(complex)
        explained = 2 * (held.coherence * product.conj()).real - np.abs(product) ** 2 * held.model_power
        noise = np.maximum(held.data_power - explained, _ROUNDING * held.data_power) / np.maximum(2 * held.count, 1)
        variance = 4 * np.sum(np.abs(one.product - other.product) ** 2 * held.model_power * noise)
        return (other.misfit - one.misfit) / math.sqrt(max(variance * min(len(self.folds), POLICY.shared_noise), _TINY))

    def detection(self, score: Score) -> float:
        """Tell by how many standard deviations the held-back cells lean towards the prediction."""
        nothing = self._score(np.zeros((1, 1, 1, 1)))
        return 2 * self.advantage(score, nothing)  # the fitted scale has gained half of what the data lean

    def misfit_of_baselines(self, score: Score) -> np.ndarray:
        """Give each baseline's mean chi-square of a cell, on the weights' scale; NaN if it is not held back."""
        held, found = self._held, np.full(len(self.data.cells.graph.antenna1), np.nan)
        squares = np.abs(held.coherence - score.product * held.model_power) ** 2 / np.maximum(held.model_power, _TINY)
        cells = np.count_nonzero(held.count, axis=(0, 1, 2))
        found[np.concatenate(self.folds)] = np.where(
            cells > 0, squares.sum(axis=(0, 1, 2)) / np.maximum(cells, 1), np.nan
        )
        return found

    def phase_misfit(self, score: Score) -> float:
        """Give the part of the misfit at right angles to the prediction, which amplitude errors hardly enter."""
        held = self._held
        across = (held.coherence * score.product.conj()).imag
        return float(np.sum(across**2 / np.maximum(np.abs(score.product) ** 2 * held.model_power, _TINY)))

    def _score(self, product: np.ndarray) -> Score:
        if (constant := tuple(size == 1 for size in product.shape)) not in self._sums:
            axes = tuple(np.flatnonzero(constant).tolist())
            self._sums[constant] = (
                self._held.coherence.sum(axes, keepdims=True),
                self._held.model_power.sum(axes, keepdims=True),
            )
        coherence, power = self._sums[constant]
        exact = product.astype(complex)
        aligned = float(np.vdot(exact, coherence).real)
        scale = max(aligned, 0) / max(float(np.vdot(exact, exact * power).real), _TINY)
        misfit = max(self._power - scale * aligned, _ROUNDING * self._power)
        return Score((scale * product).astype(np.complex64), scale, misfit, self._power, self._samples)

    def _judged(self, present: np.ndarray) -> np.ndarray:
        """Mark the held-back cells that even the finest solutions can predict, so that all are judged on the same."""
        graph, flat = self.data.cells.graph, present.reshape(-1, present.shape[-1])
        packed = np.ascontiguousarray(np.packbits(flat, axis=1))
        _, first, pattern = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        known = []
        for held in self.folds:
            weights = flat[first].astype(float)
            weights[:, held] = 0
            group = grow_trees(graph.antenna1, graph.antenna2, weights, np.zeros(weights.shape), graph.antennas)[1]
            known.append(Track(np.ones(group.shape), group).products(graph, held) > 0)
        present = present[..., np.concatenate(self.folds)]
        judged = np.concatenate(known, axis=1)[pattern].reshape(present.shape) & present
        return judged if judged.sum() >= POLICY.least_judged * present.sum() else present


def _folds(data: SummedData, present: np.ndarray, every: bool) -> list[np.ndarray]:
    """List the baselines of each fold that is needed. Fold k has those whose antennas' ranks add up to k."""
    graph, cells = data.cells.graph, present.sum(axis=(0, 1, 2))
    active = graph.total(cells[None])[0] > 0
    rank, count = np.cumsum(active), min(max(int(active.sum()), 1), POLICY.most_folds)
    fold = np.where(cells > 0, (rank[graph.antenna1] + rank[graph.antenna2]) % count, -1)
    folds = [held for number in range(count) if len(held := np.flatnonzero(fold == number))]
    per_window = present.shape[1] / len(data.cells.timeline.windows)
    enough = np.searchsorted(np.cumsum([cells[held].sum() for held in folds]), POLICY.enough_cells * per_window)
    return folds[: None if every else enough + 1] or [np.zeros(1, dtype=np.int64)]
