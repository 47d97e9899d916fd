"""Cross-validation: solve without some baselines, and see how well the gains and the model foretell them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selfcal.loop import factors
from selfcal.loop.evidence import Evidence
from selfcal.loop.recipe import Grouping, Recipe, Term
from selfcal.phase.trees import grow_trees

MOST_FOLDS = 10
"""Baselines fall into as many folds as there are antennas, up to this, so that an antenna loses few at a time."""
ENOUGH_CELLS = 15_000
"""Further folds are held back, one at a time, until this many cells have been foretold."""
SHARED_NOISE = 4
"""A loop of n baselines enters the sums of up to n folds, which multiplies their variance by up to n."""
LEAST_JUDGED = 0.9
"""The finest cells decide which are judged, unless they can foretell less than this share of them."""

_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Score:
    """How a prediction fares on the held-back cells, once the model has been given the flux scale that suits it best.

    Attributes
    ----------
    product : (integration, band or 1, hand or 1, held-back baseline)
        The foretold ``g_i conj(g_j)``, times `scale`.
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

    @property
    def explained(self) -> float:
        """The share of the data's power, noise included, that was foretold."""
        return 1 - self.misfit / max(self.power, _TINY)


class Holdout:
    """The folds of one round's evidence. They depend on the array alone, so every round is judged on the same cells."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, sums = evidence, evidence.sums
        self._coherence = np.ascontiguousarray(sums.coherence)
        self._folds = _folds(evidence)
        self._held = np.concatenate(self._folds)
        terms = sums.terms[..., self._held, :]
        self._terms = type(sums)(sums.intervals, terms * self._judged()[..., None], sums.moments, sums.rows, sums.tally)
        self._scores: dict[Recipe, Score] = {}
        self._groupings: dict[Term, Grouping] = {}
        self._offsets: dict[int, np.ndarray] = {}
        self._aligned: dict[tuple[Term, int], tuple[np.ndarray, np.ndarray]] = {}

    @property
    def share(self) -> float:
        """The share of the samples that is held back in some fold."""
        return float(self._terms.count.sum() / max(self.evidence.sums.count.sum(), 1))

    @cached_property
    def untouched(self) -> Score:
        """The score of the data as they came."""
        return self._score(np.ones((1, 1, 1, 1)))

    @cached_property
    def nothing(self) -> Score:
        """The score of predicting zero."""
        return self._score(np.zeros((1, 1, 1, 1)))

    def score(self, recipe: Recipe) -> Score:
        if recipe not in self._scores:
            if recipe.amplitude is None:
                parts = [self._phases(recipe.phase, fold, held) for fold, held in enumerate(self._folds)]
                product = np.concatenate(parts, axis=-1)
            else:
                phased = self.score(Recipe(recipe.phase))
                parts = [self._amplitudes(recipe, fold, phased) for fold in range(len(self._folds))]
                product = np.concatenate(parts, axis=-1) * phased.product
            self._scores[recipe] = self._score(product)
        return self._scores[recipe]

    def advantage(self, one: Score, other: Score) -> float:
        """Tell by how many standard deviations one prediction beats another.

        Each cell's noise is taken from its own residual, so neither wrong weights nor outliers can pass for signal.
        """
        terms = self._terms
        residual = terms.data_power - _explained(terms.coherence, terms.model_power, one.product)
        noise = np.maximum(residual, 1e-14 * terms.data_power) / np.maximum(2 * terms.count, 1)
        variance = 4 * np.sum(np.abs(one.product - other.product) ** 2 * terms.model_power * noise)
        return (other.misfit - one.misfit) / math.sqrt(max(variance * min(len(self._folds), SHARED_NOISE), _TINY))

    def detection(self, score: Score) -> float:
        """Tell by how many standard deviations the held-back cells lean towards the prediction."""
        return 2 * self.advantage(score, self.nothing)  # the fitted scale has gained half of what the data lean

    def phase_misfit(self, score: Score) -> float:
        """Give the part of the misfit at right angles to the prediction, which amplitude errors hardly enter."""
        terms = self._terms
        across = (terms.coherence * score.product.conj()).imag
        return float(np.sum(across**2 / np.maximum(np.abs(score.product) ** 2 * terms.model_power, _TINY)))

    def _score(self, product: np.ndarray) -> Score:
        terms = self._terms
        aligned = float(np.sum(terms.coherence.real * product.real + terms.coherence.imag * product.imag))
        scale = max(aligned, 0) / max(float(np.sum(np.abs(product) ** 2 * terms.model_power)), _TINY)
        power = float(terms.data_power.sum())
        misfit = max(power - scale * aligned, 1e-14 * power)
        return Score((scale * product).astype(np.complex64), scale, misfit, power, float(terms.count.sum()))

    def _judged(self) -> np.ndarray:
        """Mark the held-back cells that even the finest solutions can foretell, so that all are judged on the same."""
        graph, present = self.evidence.graph, self.evidence.sums.count > 0
        flat = present.reshape(-1, present.shape[-1])
        _, first, pattern = np.unique(_keys(flat), return_index=True, return_inverse=True)
        known = []
        for held in self._folds:
            weights = flat[first].astype(float)
            weights[:, held] = 0
            group = grow_trees(graph.antenna1, graph.antenna2, weights, np.zeros(weights.shape), graph.antennas)[1]
            known.append(factors.grouped_products(graph, np.ones(group.shape), group, held) > 0)
        present = present[..., self._held]
        judged = np.concatenate(known, axis=1)[pattern].reshape(present.shape) & present
        return judged if judged.sum() >= LEAST_JUDGED * present.sum() else present

    def _grouping(self, term: Term) -> Grouping:
        if term not in self._groupings:
            evidence = self.evidence
            self._groupings[term] = Grouping(evidence.cells, term, evidence.sums.intervals, evidence.samples)
        return self._groupings[term]

    def _phases(self, term: Term, fold: int, baselines: np.ndarray | slice) -> np.ndarray:
        """Solve without one fold, and give the unit products on some baselines at every integration."""
        evidence, grouping, held = self.evidence, self._grouping(term), self._folds[fold]
        graph, coherence, offsets = evidence.graph, self._coherence, np.ones(())
        if term.offsets:
            epoch = evidence.cells.epoch[evidence.sums.intervals]
            if fold not in self._offsets:
                training = coherence.copy()
                training[..., held] = 0
                self._offsets[fold] = graph.product(factors.constant_offsets(graph, training, epoch, epoch.max() + 1))
            offsets = self._offsets[fold][epoch if epoch.any() else [0]]
            coherence, offsets = coherence * offsets.conj(), offsets[..., baselines]
        coherence = grouping.reduce(coherence).copy()
        coherence[..., held] = 0
        gains, group = factors.trial_phases(graph, coherence, evidence.workspace.threads)
        product = grouping.expand(factors.grouped_products(graph, gains, group, baselines))
        return product / np.maximum(np.abs(product), 1e-12) * offsets

    def _amplitudes(self, recipe: Recipe, fold: int, phased: Score) -> np.ndarray:
        graph, held, grouping = self.evidence.graph, self._folds[fold], self._grouping(recipe.last)
        if (key := (recipe.phase, fold)) not in self._aligned:
            product = self._phases(recipe.phase, fold, slice(None))
            product[..., held] = 0
            self._aligned[key] = (
                (self._coherence * product.conj()).real,
                self.evidence.sums.model_power * (product != 0),
            )
        aligned, power = map(grouping.reduce, self._aligned[key])
        amplitude = factors.normalised(factors.fit_amplitudes(graph, aligned, power, phased.scale, phased.noise))
        amplitude = grouping.expand(amplitude)
        return graph.product(np.where(amplitude > 0, amplitude, 1), held)


def _explained(coherence: np.ndarray, power: np.ndarray, product: np.ndarray) -> np.ndarray:
    product = product.astype(complex)
    return 2 * (coherence * product.conj()).real - np.abs(product) ** 2 * power


def _keys(rows: np.ndarray) -> np.ndarray:
    """Turn each row of booleans into one value that can be sorted."""
    packed = np.ascontiguousarray(np.packbits(rows, axis=1))
    return packed.view(f"V{packed.shape[1]}").ravel()


def _folds(evidence: Evidence) -> list[np.ndarray]:
    """List the baselines of each fold that is needed. Fold k has those whose antennas' ranks add up to k."""
    graph, cells = evidence.graph, np.count_nonzero(evidence.sums.count, axis=(0, 1, 2))
    active = graph.total(cells[None])[0] > 0
    rank, count = np.cumsum(active), min(max(int(active.sum()), 1), MOST_FOLDS)
    fold = np.where(cells > 0, (rank[graph.antenna1] + rank[graph.antenna2]) % count, -1)
    folds = [held for number in range(count) if len(held := np.flatnonzero(fold == number))]
    enough = np.searchsorted(np.cumsum([cells[held].sum() for held in folds]), ENOUGH_CELLS)
    return folds[: enough + 1] or [np.zeros(1, dtype=np.int64)]
