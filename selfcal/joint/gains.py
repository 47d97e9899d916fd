"""The gains during a joint fit: their steps against a model, and the choice of their terms and priors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from selfcal.gains.amplitudes import shared_amplitude
from selfcal.joint.averages import Averages
from selfcal.joint.linearised import Design, GainSystem, Linearised, Restraint
from selfcal.joint.minima import better_minima
from selfcal.joint.priors import Prior, most_likely
from selfcal.joint.terms import GainTerm, Terms, logarithm, with_power

FIRST_PRIORS = {"phase": Prior(0.5, 1e-3), "amplitude": Prior(0.06, 3000.0)}
"""What ordinary phase referencing leaves. They serve until the sky is good enough to measure the real ones."""
NEWTON_STEPS = 3
POWER_ERROR = 0.25  # the phases' power of the frequency is changed only if it is measured this well
NEGLIGIBLE = 1e-4  # rms of a term, in radians or nepers


class JointGains:
    """The terms of the gains, and the data that they calibrate.

    Parameters
    ----------
    start : Terms
        The part of the gains that is out of `data` already, with any priors that are known.
    kinds : set of str
        The terms that may change. The others stay as they start.

    Attributes
    ----------
    terms : Terms
        Those without a prior are not fitted.
    calibrated : (sample,) complex64
    moved : (time,) bool
        The intervals that the arc solver has taken to a better minimum.
    """

    def __init__(self, data: Averages, start: Terms, kinds: set[str]) -> None:
        self._data, self._kinds = data, kinds
        self._raw = data.vis * self._products(start)
        self._start = self.terms = tuple(self._with_first_prior(each) for each in start)
        self._designs: list[Design] = []
        self._key: object = None
        self.calibrated, self.moved = data.vis, np.zeros(len(data.axes.time), bool)

    @property
    def free(self) -> list[GainTerm]:
        return [each for each in self.terms if each.prior and each.kind in self._kinds]

    def restraint(self, noise: float, excess: float) -> Restraint:
        return Restraint(noise, excess, self._start)

    def linearised(self, model: np.ndarray) -> Linearised:
        if (key := [(each.kind, each.power) for each in self.free]) != self._key:
            sides = (tuple(each for each in self.free if each.is_phase == side) for side in (True, False))
            self._key, self._designs = key, [Design(self._data, terms) for terms in sides if terms]
        return Linearised(self._data, self._designs, model)

    def solve(self, system: GainSystem, model: np.ndarray) -> None:
        """Move to the nearest minimum against the model that the system was made for."""
        for _ in range(NEWTON_STEPS):
            self.move(system.improved(self.terms, self.calibrated - model))

    def leave_wrong_minima(self, model: np.ndarray, noise: float) -> None:
        """Let the arc solver check every interval. One that it moves also starts from there."""
        if "phase" not in self._kinds:
            return
        change = better_minima(self._data, self._data.weight * self.calibrated * model.conj() / noise**2)
        if (moved := np.count_nonzero(change, axis=1)[:, None] > 0).any():
            phasor = np.exp(1j * (self.terms[0].values + change))
            values = np.angle(phasor * phasor.sum(axis=1, keepdims=True).conj())
            self._start, terms = (
                (replace(phase, values=np.where(moved, values, phase.values)), *rest)
                for phase, *rest in (self._start, self.terms)
            )
            self.moved |= moved.ravel()
            self.move(terms)

    def move(self, terms: Terms) -> None:
        self.terms, self.calibrated = terms, self._raw / self._products(terms)

    def normalise(self) -> float:
        """Scale the amplitudes to a mean of 1, and give the factor by which the sky has to follow."""
        data, (*phases, amplitude, steady) = self._data, self.terms
        if not (amplitude.prior and amplitude.kind in self._kinds):
            return 1.0
        present = np.zeros(amplitude.values.shape, bool)
        present[data.time, data.antenna1] = present[data.time, data.antenna2] = True
        mean = shared_amplitude(np.exp(amplitude.values), present)
        self.terms = (*phases, replace(amplitude, values=amplitude.values - np.log(mean)), steady)
        self.calibrated = self.calibrated * np.float32(mean**2)
        return mean**2

    def learn(self, model: np.ndarray, noise: float) -> None:
        """Take each term's prior from the likelihood, and drop the terms that the data do not ask for.

        Each value is measured with the sky and all other values held.
        """
        data, terms = self._data, list(self.terms)
        product = data.weight * model.conj() * (self.calibrated - model) / noise**2
        strength = data.weight * np.abs(model) ** 2 / noise**2
        if {"phase", "delay"} <= self._kinds:
            power = self._power(product, strength)
            if power != terms[0].power:
                terms, self._start = list(with_power(self.terms, power)), with_power(self._start, power)
        for index, term in enumerate(terms):
            if term.kind in self._kinds:
                measured, information = self._measured(term, product, strength)
                if term.is_steady:  # what the antennas share is the sky's spectrum
                    measured -= np.average(measured, 1, information + 1e-30, keepdims=True)
                    prior = most_likely(np.zeros(1), measured.reshape(1, -1), information.reshape(1, -1))
                else:
                    prior = most_likely(data.axes.time, measured, information)
                terms[index] = replace(term, prior=prior, values=term.values * bool(prior))
        self.move(tuple(terms))

    def _power(self, product: np.ndarray, strength: np.ndarray) -> int:
        """Give the power of the frequency that the slopes of the phases follow."""
        phase, delay = self.terms[:2]
        slope, information = self._measured(delay, product, strength)
        information = np.minimum(information, np.median(information))  # so that a few cannot decide
        typical = np.abs(phase.values) < 3 * phase.values.std()
        if (known := np.sum(information * phase.values**2, where=typical)) < POWER_ERROR**-2:
            return phase.power
        return int(
            np.clip(np.rint(phase.power + np.sum(information * phase.values * slope, where=typical) / known), -1, 1)
        )

    def _measured(self, term: GainTerm, product: np.ndarray, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the values that the data alone would give a term, and their inverse variances."""
        data, shape = self._data, term.values.shape
        row, factor = data.cells_of(term)
        first, second = (row * shape[1] + antenna for antenna in (data.antenna1, data.antenna2))

        def total(values: np.ndarray, sign: int) -> np.ndarray:
            ends = (np.bincount(end, values, term.values.size).reshape(shape) for end in (first, second))
            return next(ends) + sign * next(ends)

        information = total(strength * factor**2, 1)
        pull = total(product.imag * factor, -1) if term.is_phase else total(product.real * factor, 1)
        return term.values + pull / np.maximum(information, 1e-30), information

    def _with_first_prior(self, term: GainTerm) -> GainTerm:
        if term.prior or term.kind not in self._kinds:
            return term
        first, scatter = FIRST_PRIORS.get(term.kind, Prior(0.0, 1e-3)), float(np.sqrt(np.mean(term.values**2)))
        return replace(term, prior=replace(first, scatter=max(first.scatter, scatter * (scatter > NEGLIGIBLE))))

    def _products(self, terms: Terms) -> np.ndarray:
        axes = self._data.axes
        return self._data.products(np.exp(logarithm(terms, axes, axes.frequency)))
