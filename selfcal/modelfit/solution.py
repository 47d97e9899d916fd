"""A whole fit: the search, the place on the sky, and the errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from selfcal.modelfit import search
from selfcal.modelfit.problem import Problem, shapes_of
from selfcal.modelfit.shapes import ANGLE, EAST, FLUX, MAJOR, MINOR, POINT, Shapes
from selfcal.modelfit.starts import Start
from selfcal.sparse.averages import Averages
from selfcal.sparse.joint import Fit, Linear

COHERENT = 0.6
"""Input phases place the source if a shift of the model matches this share of them."""
POOR = 1.5
"""Above this reduced chi-square, the residuals of a baseline are not taken to be independent."""
_POSITION, _ELONGATION = slice(EAST, MAJOR), slice(MINOR, None)


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted sky in Jy and radians.

    Attributes
    ----------
    errors : (component, 6)
        Of the sky's table, and 0 for what is held.
    reference : int or None
        The component from which positions are measured, unless the gains are exact.
    placed : bool
        Whether the input phases gave its position.
    chi_square : float
        Reduced, against the thermal noise alone.
    scatter : float
        That of the antennas' amplitudes.
    """

    sky: Shapes
    errors: np.ndarray
    reference: int | None
    placed: bool
    chi_square: float
    scatter: float


def solve(problem: Problem, start: Start, *, elliptical: bool | None) -> Solution:
    given = _in_units(problem, start)
    fit = _fitted(problem, given, start, elliptical, search_round=True)
    if start.kinds and elliptical is not False and shapes_of(fit).free[:, MINOR].any():
        fit = search.better(fit, _fitted(problem, given, start, elliptical, search_round=False))

    count = len(shapes_of(fit))
    sky, reference, movable = shapes_of(fit), None, shapes_of(fit).free[:, _POSITION].all()
    if not problem.exact:
        held = ~sky.free[:, _POSITION].any(axis=1)
        among = held if held.any() else np.arange(count) < (len(given) if given else count)
        reference = int(np.where(among, sky.flux / (0.4 + sky.width**2), -np.inf).argmax())
        if not held.any():
            moved = sky.shifted((given.position[reference] if given else 0) - sky.position[reference])
            anchored = _with_held_places(moved, given).freed(reference, _POSITION, free=False)
            fit = replace(fit, sky=anchored).improved(20, 0.01)
    errors, chi_square = _errors(fit)
    fit, placed = _without_negative_widths(fit), False
    sky = replace(shapes_of(fit), free=sky.free)
    if reference is not None and movable and (found := _place(problem.unaligned()[~problem.outer], sky)):
        sky, errors[reference, _POSITION], placed = sky.shifted(found[0]), found[1], True
    factors = problem.unit, 1 / problem.longest
    errors = replace(sky, table=errors).scaled(*factors).table
    return Solution(sky.scaled(*factors), errors, reference, placed, chi_square, float(np.median(fit.scatter)))


def _fitted(
    problem: Problem, given: Shapes | None, start: Start, elliptical: bool | None, *, search_round: bool
) -> Fit:
    """Search with round components or with elliptical ones. Several round ones can stand in for one that is long."""
    fit = search.find(problem, given, start.kinds, elliptical=not search_round)
    sky = _brightest_first(shapes_of(fit), len(start.undecided))
    undecided = np.r_[start.undecided, np.ones(len(start.kinds), bool)] & (sky.kind != POINT)
    fit = problem.settled(replace(fit, sky=sky.freed(undecided, _ELONGATION) if elliptical else sky))
    if elliptical is not None:
        return fit
    changed = search.elongate(fit, np.flatnonzero(undecided & ~sky.free[:, MINOR]))
    changed = search.round_off(changed, np.flatnonzero(undecided & sky.free[:, MINOR]))
    return fit if changed is fit else problem.settled(changed)


def _in_units(problem: Problem, start: Start) -> Shapes | None:
    """Give the start in the fit's units, with the data's flux and place where it has none of its own."""
    if start.sky is None:
        return None
    sky, data = start.sky.scaled(1 / problem.unit, problem.longest), problem.data[~problem.outer]
    if sky.free[:, FLUX].all():
        model = np.abs(sky.predict(data.uv))
        sky = sky.scaled(float(np.abs(data.vis).sum() / max(model.sum(), 1e-300)) if model.any() else 1.0, 1.0)
    if problem.exact and sky.free[:, _POSITION].all():
        product = data.vis * sky.predict(data.uv).conj() / data.variance
        if np.hypot(*sky.position.T).min() < search.REACH:
            sky = sky.shifted(search.peak(data.uv, product)[0])
    return sky


def _brightest_first(sky: Shapes, given: int) -> Shapes:
    return sky[np.r_[:given, given + np.argsort(-sky.flux[given:])]]


def _with_held_places(sky: Shapes, given: Shapes | None) -> Shapes:
    """Put back any held radius or theta, which a shift of the whole sky has changed."""
    if given is None:
        return sky
    table, free = sky.table.copy(), given.free[:, _POSITION]
    now, then = (each[: len(given)] @ [1j, 1] for each in (sky.position, given.position))
    place = np.abs(np.where(free[:, 0], now, then)) * np.exp(1j * np.angle(np.where(free[:, 1], now, then)))
    table[: len(given), _POSITION] = np.column_stack([place.imag, place.real])
    return replace(sky, table=table)


def _errors(fit: Fit) -> tuple[np.ndarray, float]:
    """Give the errors of the table with the gains marginalised, and the reduced chi-square."""
    linear, directions, data = Linear(fit), shapes_of(fit).directions, fit.data
    root = np.linalg.inv(linear.factor(1e-3))
    response = directions @ (root.T @ root)[: directions.shape[2]]
    variance = (response[..., : directions.shape[2]] * directions).sum(axis=2)
    chi_square = float(fit.squares @ (fit.variance / data.variance) / (2 - linear.leverage.sum(axis=0)).sum())
    if chi_square > POOR:
        baseline = np.unique(data.antenna1 * data.antennas + data.antenna2, return_inverse=True)[1]
        pulls = np.zeros((baseline.max() + 1, len(root)))
        np.add.at(pulls, baseline, linear.scores())
        variance = np.maximum(variance, ((response @ pulls.T) ** 2).sum(axis=2))
    if not fit.prior.known and (sky := shapes_of(fit)).free[:, FLUX].all():
        formal = np.min(variance[:, FLUX] / sky.flux**2)
        variance[:, FLUX] += max(_scale_variance(fit) - formal, 0) * sky.flux**2
    return np.sqrt(np.maximum(variance, 0)), chi_square


def _scale_variance(fit: Fit) -> float:
    """Give that of the flux scale from the scatter of the antennas' mean amplitudes. A fitted prior understates it."""
    means = fit.gain.real[fit.antennas].mean(axis=1)
    return float(4 * means.var(ddof=1) / len(means))


def _without_negative_widths(fit: Fit) -> Fit:
    """Hold at zero the squared widths that have passed through it, and fit the rest again."""
    while (negative := (sky := shapes_of(fit)).table[:, MAJOR:ANGLE] < 0).any():
        table, free, ratio = sky.table.copy(), sky.free.copy(), sky.ratio.copy()
        table[:, MAJOR:ANGLE][negative], free[:, MAJOR:ANGLE][negative] = 0, False
        ratio[negative[:, 1] & sky.free[:, MINOR]] = 0
        fit = replace(fit, sky=Shapes(sky.kind, table, free, ratio)).improved(10, 0.01)
    return fit


def _place(data: Averages, sky: Shapes) -> Sequence[np.ndarray] | None:
    """Give the shift to where the input phases show the sky, and its error from leaving out each antenna in turn."""
    model = sky.predict(data.uv)
    product, power = data.vis * model.conj() * data.even_weight, np.abs(model) ** 2
    shift, match = search.peak(data.uv, np.exp(1j * np.angle(product)) * power / (power + data.variance))
    if match < COHERENT:
        return None
    slopes, residual = 2 * np.pi * data.uv, np.angle(product * np.exp(-2j * np.pi * data.uv @ shift))

    def step(used: np.ndarray) -> np.ndarray:
        root = np.sqrt(np.abs(product)) * used
        return np.linalg.lstsq(slopes * root[:, None], residual * root, rcond=None)[0]

    antennas = np.union1d(data.antenna1, data.antenna2)
    steps = np.array([step((data.antenna1 != each) & (data.antenna2 != each)) for each in antennas])
    return shift + step(np.ones(len(data))), steps.std(axis=0) * math.sqrt(len(antennas) - 1)
