"""Finding a given number of components: each is tried at several places, and the best two skies go on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from selfcal.modelfit.problem import Problem, shapes_of
from selfcal.modelfit.shapes import ANGLE, DISK, MAJOR, MINOR, POINT, Shapes
from selfcal.sparse import growth
from selfcal.sparse.joint import Fit, Linear
from selfcal.sparse.likeness import best_shift
from selfcal.sparse.sky import FWHM

REACH = 64.0
"""Components are sought within this many fringes of the longest baseline."""
PLACES = 3
"""Of the residual's peaks, to be followed to their minima."""
WIDTHS = 0.3 * 1.2 ** np.arange(28)
"""A disk's or a ring's chi-square has a minimum for each of its nulls, so all these are tried."""
ELONGATED = 14.0
"""The chi-square that an axial ratio and an angle gain by chance once in a thousand times."""
MOST_FOR_GRID = 4000


def find(problem: Problem, start: Shapes | None, kinds: Sequence[int], *, elliptical: bool) -> Fit:
    """Add components of some kinds to a start, which may be nothing."""
    given = len(start) if start else 0
    if start is None:
        fits, kinds = _single(problem, kinds[0]), kinds[1:]
        fits = _ranked([_stretched(each) for each in fits] if elliptical else fits)
    else:
        fits = [problem.first(start).improved(30)]
    for kind in kinds:
        best = problem.unsmeared(fits[0])
        best = best.reweighted(prior=False).reweighted(prior=False)
        alike = (replace(each, data=best.data, floor=best.floor).improved(2) for each in fits[:2])
        fits = _ranked([trial for each in alike for trial in _with_another(each, kind, elliptical)])
    fit = fits[0]
    for index in range(given, len(shapes_of(fit))) if kinds else ():
        fit = _sought_again(fit, index, elliptical)
    return fit


def elongate(fit: Fit, which: np.ndarray) -> Fit:
    """Free the axial ratios and angles of those among some components that the data show to be elongated."""
    for index in which:
        if _is_resolved(fit, index):
            trial = replace(fit, sky=shapes_of(fit).freed(index, slice(MINOR, None))).improved(10)
            if _cost(fit) - _cost(trial) > ELONGATED:
                fit = trial.reweighted(prior=False).improved(4)
    return fit


def round_off(fit: Fit, which: np.ndarray) -> Fit:
    """Make round those among some elliptical components that the data do not show to be elongated."""
    for index in which:
        sky = shapes_of(fit).freed(index, slice(MINOR, None), free=False)
        table = sky.table.copy()
        table[index, MAJOR:ANGLE] = table[index, MAJOR:ANGLE].mean()
        table[index, ANGLE] = 0
        if _cost(trial := replace(fit, sky=replace(sky, table=table)).improved(10)) - _cost(fit) < ELONGATED:
            fit = trial
    return fit


def better(one: Fit, other: Fit) -> Fit:
    """Give the settled fit that suits the data better, with the errors of the closer one."""
    judge = min(one, other, key=lambda fit: np.log(fit.variance).mean())

    def price(fit: Fit) -> float:
        alike = replace(fit, floor=judge.floor, prior=judge.prior, robust_weight=np.ones(len(fit.data)))
        return _cost(alike.improved(3)) + ELONGATED / 2 * int(shapes_of(fit).free.sum())

    return min(one, other, key=price)


def peak(uv: np.ndarray, product: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the shift at which the sum of data times conjugate model is greatest, and its share of the most possible."""
    some = np.random.default_rng(0).permutation(len(uv))[:MOST_FOR_GRID]
    shift, match = best_shift(uv[some], product[some], REACH)
    return shift, match / max(float(np.abs(product[some]).sum()), 1e-300)


def _is_resolved(fit: Fit, index: int) -> bool:
    return bool(shapes_of(fit).table[index, MAJOR] > 0)


def _single(problem: Problem, kind: int) -> list[Fit]:
    data, place = problem.data, np.zeros(2)
    if problem.exact:
        place = peak(data.uv, data.vis / data.variance)[0]
    trials = []
    for width in WIDTHS[: 1 if kind == POINT else None : 1 if kind >= DISK else 4]:
        sky = Shapes.round(kind, 1.0, place, width)
        if problem.exact and kind >= DISK:
            sky = sky.shifted(peak(data.uv, data.vis * sky.predict(data.uv).conj() / data.variance)[0])
        profile = np.abs(sky.predict(data.uv)) * ~problem.outer
        flux = (profile @ np.abs(data.vis)) / max(profile @ profile, 1e-9)
        trials.append(problem.first(sky.scaled(min(flux, 30.0), 1.0)).rephased())
    return [each.improved(15) for each in sorted(trials, key=_cost)[:PLACES]]


def _with_another(fit: Fit, kind: int, elliptical: bool) -> Iterator[Fit]:
    """Yield fits with one more component: at the residual's peaks, and inside or about the brightest."""
    sky, new = shapes_of(fit), growth.candidates(fit, REACH)
    normal, slope = Linear(fit).candidate_normal_equations(new.terms(fit.data.uv), np.zeros(len(new)))
    power = np.maximum(normal.diagonal(), 0) + 1
    gain, starts = np.maximum(slope, 0) ** 2 / power, []
    for _ in range(PLACES if len(new) else 0):
        best = int(gain.argmax())
        flux = float(np.clip(slope[best] / power[best], 1e-4, 0.5))
        starts.append(sky + Shapes.round(kind, flux, new.position[best], FWHM * new.width[best]))
        gain[normal[best] ** 2 > 0.5 * power * power[best]] = gain[best] = -1
    main = int(sky.flux.argmax())
    inside = [
        replace(fit, sky=sky + Shapes.round(kind, 0.1 * sky.flux[main], sky.position[main], width))
        for width in (WIDTHS if kind >= DISK else [2 * sky.width[main] + 0.3])
    ]
    for trial in [*(replace(fit, sky=each) for each in starts), min(inside, key=_cost)]:
        yield _stretched(trial.improved(6, 1.0)) if elliptical else trial.improved(12, 1.0)


def _stretched(fit: Fit) -> Fit:
    """Fit with the last component elliptical."""
    sky = shapes_of(fit)
    return replace(fit, sky=sky.freed(-1, slice(MINOR, None), sky.kind[-1] != POINT)).improved(12, 1.0)


def _sought_again(fit: Fit, index: int, elliptical: bool) -> Fit:
    """Take a component out and look for it afresh. The first ones were found while the others were missing."""
    sky = shapes_of(fit)
    others = np.arange(len(sky)) != index
    without = replace(fit, sky=sky[others]).improved(4, 1.0)
    best = _ranked(list(_with_another(without, sky.kind[index], elliptical)))[0]
    if _cost(best) > _cost(fit) - 1:
        return fit
    return replace(best, sky=shapes_of(best)[np.insert(np.arange(len(sky) - 1), index, len(sky) - 1)])


def _ranked(fits: list[Fit]) -> list[Fit]:
    """Sort by cost, keeping one fit of each minimum. Skies with negative flux come last."""
    costs = np.array([_cost(each) for each in fits])
    order = np.lexsort((costs, [(shapes_of(each).flux < 0).sum() for each in fits]))
    return [fits[index] for index in order[np.r_[True, np.abs(np.diff(costs[order])) > 2]]]


def _cost(fit: Fit) -> float:
    amplitudes = fit.gain.real
    prior = np.einsum("as,ast,at->", amplitudes, fit.prior.precision(fit.data.time), amplitudes)
    return float(fit.robust_weight @ fit.squares + prior + fit.sky.prior()[0])
