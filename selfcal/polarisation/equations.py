"""The fit of one group of windows: its residuals, and its normal equations with all but the leakages eliminated.

The averages are ``K_i B K_j^H``, with ``K = P^H R D P``, or ``R P^H D P`` if the data came in the sky's frame.
``R = diag(exp(r), exp(-r))`` is what the gains have left between the two hands. Once the present K is undone, a small
change of it adds ``I (e_i + conj(e_j))`` to each of Q, U and V, where e is linear in the changes of d1, d2 and r.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from selfcal import feeds
from selfcal.polarisation.averages import Averages

HELD = 1e-5  # the rms that is left to what the data cannot measure
MEAN_FRACTION = 0.1  # the rms of the Q and U that all parts share, which one source cannot teach
FREE_PHASE = 0.5  # radians between linear feeds that all antennas share, if the source can measure that...
POLARISED_SIGMA = 50.0  # ...as it can at this significance
_UNITS = np.array([1, 1j])


@dataclass(frozen=True)
class Scales:
    """The rms of each kind of unknown before any data, for a real part.

    `linear` and `circular` are fractions of I. `ratio` is the steady part of r, and `drift` that of one interval.
    """

    linear: float = 0.1
    circular: float = 0.01
    leakage: float = 0.05
    ratio: float = 0.05
    drift: float = 0.02


@dataclass(frozen=True, eq=False)
class Reduced:
    """What the data say of the leakages x: a cost of ``constant - 2 pull . x + x . matrix . x``."""

    matrix: np.ndarray
    pull: np.ndarray
    constant: float


class GroupFit:
    """The unknowns of one group, and the steps that improve them.

    Attributes
    ----------
    fractions : (3, part)
        Q, U and V over I.
    steady : (antenna, 3) complex
        d1, d2 and r.
    drift : (slot, antenna) complex
        Each interval's further r.
    """

    def __init__(
        self,
        data: Averages,
        vis: np.ndarray,
        basis: np.ndarray,
        correlation: np.ndarray,
        turn: np.ndarray,
        kind: str,
        *,
        in_sky_frame: bool,
    ) -> None:
        """`vis` is one way's averages, `basis` the parts' visibilities, and `turn` P by slot and antenna."""
        self.data, self._vis, self._basis, self._turn, self._kind = data, vis, basis, turn, kind
        self._in_sky_frame, self.intensity = in_sky_frame, basis.sum(axis=1, dtype=complex)
        self._correlation, (self._slots, self._antennas) = correlation, turn.shape[:2]
        self.fractions, self.steady = np.zeros((3, basis.shape[1])), np.zeros((self._antennas, 3), complex)
        self.drift = np.zeros(turn.shape[:2], complex)
        turned = feeds.between(feeds.adjoint(turn)[:, :, None], _GENERATORS, feeds.adjoint(turn)[:, :, None])
        if in_sky_frame:
            turned[:, :, 2] = _GENERATORS[2]
        self._response = (feeds.stokes(turned, kind)[:, :, :, None] * _UNITS[:, None]).reshape(*turn.shape[:2], 6, 3)
        size, rows = (self._slots * self._antennas, len(data)), np.arange(len(data))
        first, second = (
            sparse.csr_array((np.ones(len(data)), (data.slot * self._antennas + each, rows)), size)
            for each in (data.antenna1, data.antenna2)
        )
        self._adding, self._differing = first + second, first - second

    def jones(self) -> np.ndarray:
        """Give K, (slot, antenna, 2, 2)."""
        ratio, back = np.exp(self.steady[:, 2] + self.drift), feeds.adjoint(self._turn)
        hands, leaked = (
            feeds.matrices(ratio, 0, 0, 1 / ratio),
            feeds.product(feeds.leaking(self.steady[:, :2]), self._turn),
        )
        return hands @ back @ leaked if self._in_sky_frame else back @ hands @ leaked

    def sky(self) -> np.ndarray:
        """Give the visibilities of Q, U and V, (sample, 3)."""
        return self.data.model[:, 1:] + self._basis @ self.fractions.T.astype(np.float32)

    def residuals(self) -> np.ndarray:
        undo, data = feeds.inverse(self.jones()), self.data
        corrected = feeds.between(undo[data.slot, data.antenna1], self._vis, undo[data.slot, data.antenna2])
        return feeds.stokes(corrected, self._kind) - self.sky()

    def reduce(self, weight: np.ndarray, scales: Scales) -> Reduced:
        """Linearise under some inverse variances, and eliminate the drifts, the sky and the steady ratios."""
        antennas, parts, residuals = self._antennas, self.fractions.size, self.residuals()
        matrix, crossed, of_slots = self._normal(weight)
        pull, slot_pull = self._gradient(weight, residuals)
        phase_prior = self._add_shared_turns(weight, residuals, matrix, crossed, pull)
        linear = np.linalg.inv(scales.linear**2 * self._correlation + MEAN_FRACTION**2)
        priors = [linear, linear, np.linalg.inv(scales.circular**2 * self._correlation)]
        prior = linalg.block_diag(
            *priors, np.linalg.inv(self._ratio_covariance(scales.ratio, scales.leakage, phase_prior))
        )
        slot_prior = np.linalg.inv(self._ratio_covariance(scales.drift, 0.0, 0.0))
        own = np.r_[self.fractions.ravel(), self.steady[:, 2].copy().view(float)]
        drift, inner = self.drift.view(float), parts + 2 * antennas
        cost = weight @ (np.abs(residuals) ** 2).sum(axis=1) + own @ prior @ own + np.sum(drift @ slot_prior * drift)
        cost -= np.linalg.slogdet(prior)[1] + self._slots * np.linalg.slogdet(slot_prior)[1] + 6 * np.log(weight).sum()
        matrix[:inner, :inner] += prior
        pull[:inner] -= prior @ own

        factor = np.linalg.cholesky(of_slots + slot_prior)
        self._slot_root = root = np.linalg.inv(factor)
        self._slot_half = root @ np.concatenate([crossed, (slot_pull - drift @ slot_prior)[..., None]], axis=2)
        whole = np.block([[matrix, pull[:, None]], [pull, cost]])
        whole -= (flat := self._slot_half.reshape(-1, len(whole))).T @ flat
        self._root = linalg.solve_triangular(
            linalg.cholesky(whole[:inner, :inner], lower=True), np.eye(inner), lower=True
        )
        self._half = self._root @ whole[:inner, inner:]
        rest = whole[inner:, inner:] - self._half.T @ self._half
        self._priors = prior, slot_prior
        volume = 2 * np.log(factor.diagonal(axis1=1, axis2=2)).sum() - 2 * np.log(self._root.diagonal()).sum()
        matrix, pull, now = rest[:-1, :-1], rest[:-1, -1], self.leakages
        return Reduced(matrix, pull + matrix @ now, float(rest[-1, -1] + volume + 2 * pull @ now + now @ matrix @ now))

    @property
    def leakages(self) -> np.ndarray:
        """As a real vector."""
        return self.steady[:, :2].copy().view(float).ravel()

    def advance(self, leakages: np.ndarray) -> None:
        """Take new leakages, and with them the best of all that `reduce` eliminated."""
        outer = np.r_[self.leakages - leakages, 1]
        inner = self._root.T @ (self._half @ outer)
        drift = self._slot_root.swapaxes(1, 2) @ (self._slot_half @ np.r_[-inner, outer])[..., None]
        self.fractions = self.fractions + inner[: self.fractions.size].reshape(3, -1)
        self.steady[:, 2] += inner[self.fractions.size :].view(complex)
        self.steady[:, :2] = leakages.view(complex).reshape(-1, 2)
        self.drift = self.drift + np.ascontiguousarray(drift[..., 0]).view(complex)

    def drawn_errors(self, of_leakages: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw errors of the fractions, (3, part), to go with some of the leakages."""
        inner = self._root.T @ (rng.normal(size=len(self._root)) - self._half[:, :-1] @ of_leakages)
        return inner[: self.fractions.size].reshape(3, -1)

    def evidence_of_scales(self, of_leakages: np.ndarray) -> dict[str, tuple[float, float]]:
        """Give for each scale the unknowns' squares in units of it, and how many of them the data have measured.

        Their ratio is the factor on the scale's square that makes the data likeliest (MacKay 1992).
        `of_leakages` is the covariance of those.
        """
        (prior, slot_prior), follows = self._priors, self._root.T @ self._half[:, :-1]
        covariance = self._root.T @ self._root + follows @ of_leakages @ follows.T
        own, parts = np.r_[self.fractions.ravel(), self.steady[:, 2].copy().view(float)], self.fractions.shape[1]
        squares, measured = own * (prior @ own), 1 - (covariance * prior).sum(axis=1)
        blocks = {"linear": slice(2 * parts), "circular": slice(2 * parts, 3 * parts), "ratio": slice(3 * parts, None)}
        found = {name: (float(squares[block].sum()), float(measured[block].sum())) for name, block in blocks.items()}
        drift, unknown = self.drift.view(float), np.sum(self._slot_root @ slot_prior * self._slot_root)
        return found | {"drift": (float(np.sum(drift @ slot_prior * drift)), float(drift.size - unknown))}

    def _by_antenna(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give what (sample, n) values, weighted and times conj(I), ask of the real and imaginary parts of each e."""
        shape = self._slots, self._antennas, -1
        return (self._adding @ values.real).reshape(shape), (self._differing @ values.imag).reshape(shape)

    def _ordered(self, of_terms: np.ndarray) -> np.ndarray:
        """Take (antenna, 6, ...) to the order of the unknowns: all the ratios, and then all the leakages."""
        return np.concatenate([each.reshape(-1, *of_terms.shape[2:]) for each in (of_terms[:, 4:], of_terms[:, :4])])

    def _gradient(self, weight: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give what (sample, 3) values ask of the steady unknowns, and of each interval's drifts."""
        weighted, response = values * weight[:, None], self._response
        real, imag = self._by_antenna(weighted * self.intensity.conj()[:, None])
        terms = (response.real @ real[..., None] + response.imag @ imag[..., None])[..., 0]
        of_sky = (weighted.conj().T.astype(np.complex64) @ self._basis).real
        return np.r_[of_sky.ravel(), self._ordered(terms.sum(axis=0))], terms[:, :, 4:].reshape(self._slots, -1)

    def _normal(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the matrix of the steady unknowns, and for each interval that of its drifts with those and together."""
        slots, antennas, data, response = self._slots, self._antennas, self.data, self._response
        power = np.zeros((slots, antennas, antennas))
        np.add.at(power, (data.slot, data.antenna1, data.antenna2), weight * np.abs(self.intensity) ** 2)
        power += power.swapaxes(1, 2)
        own = power.sum(axis=2)[..., None] * np.eye(antennas)
        terms = sum(
            (flat @ flat.swapaxes(1, 2)).reshape(slots, antennas, 6, antennas, 6) * each[:, :, None, :, None]
            for part, each in ((response.real, own + power), (response.imag, own - power))
            for flat in [part.reshape(slots, -1, 3)]
        )
        assert isinstance(terms, np.ndarray)
        scaled = self._basis * np.sqrt(weight)[:, None]
        stacked = np.concatenate([scaled.real, scaled.imag])
        real, imag = self._by_antenna(scaled * (np.sqrt(weight) * self.intensity.conj())[:, None])
        both, sums = np.stack([response.real, response.imag]), np.stack([real, imag])
        with_sky = self._ordered(np.einsum("psaik,psac->aikc", both, sums, optimize=True)).reshape(6 * antennas, -1)
        slot_sky = (both[:, :, :, 4:, :, None] * sums[:, :, :, None, None]).sum(axis=0).reshape(slots, 2 * antennas, -1)
        columns = np.moveaxis(self._ordered(np.moveaxis(terms, (3, 4), (0, 1))), 0, -1)
        matrix = np.block(
            [[np.kron(np.eye(3), stacked.T @ stacked), with_sky.T], [with_sky, self._ordered(columns.sum(axis=0))]]
        )
        crossed = np.concatenate([slot_sky, columns[:, :, 4:].reshape(slots, 2 * antennas, -1)], axis=2)
        return matrix, crossed, crossed[:, :, self.fractions.size : self.fractions.size + 2 * antennas].copy()

    def _add_shared_turns(
        self, weight: np.ndarray, residuals: np.ndarray, matrix: np.ndarray, crossed: np.ndarray, pull: np.ndarray
    ) -> float:
        """Add the terms by which all the feeds alike turn the source's own polarisation, and leave I alone.

        Give the rms to allow the phase between linear feeds.
        """
        sky, data, turns, shares = self.sky(), self.data, [], []
        for axis in (0, 1):
            shared = _as_terms(1j * feeds.PAULI[self._kind][axis])
            e = np.einsum("i,saik->sak", shared, self._response)
            turns.append(np.cross((e[data.slot, data.antenna1] + e[data.slot, data.antenna2]).imag, sky))
            shares.append(
                np.r_[
                    np.zeros(self.fractions.size),
                    self._ordered(np.tile(shared / (shared @ shared), (self._antennas, 1))),
                ]
            )
        share, flat = np.array(shares) / self._antennas, np.array(turns).reshape(2, -1)
        steady, slots = (np.array(each) for each in zip(*(self._gradient(weight, each) for each in turns), strict=True))
        weighted = flat.conj() * np.repeat(weight, 3)
        own = (weighted @ flat.T).real
        matrix += steady.T @ share + share.T @ steady + share.T @ own @ share
        crossed += np.moveaxis(slots, 0, -1) @ share
        pull += (weighted @ residuals.ravel()).real @ share
        return FREE_PHASE * (self._kind == feeds.LINEAR and own[0, 0] > 4 * POLARISED_SIGMA**2)

    def _ratio_covariance(self, rms: float, amplitude: float, phase: float) -> np.ndarray:
        """Give that of all antennas' r. What circular feeds share is the zero of V and of the angle, and is held."""
        shared = np.full((self._antennas,) * 2, 1 / self._antennas)
        common = (
            [HELD**2 - rms**2] * 2
            if self._kind == feeds.CIRCULAR
            else [amplitude**2, phase**2] * np.array(self._antennas)
        )
        return rms**2 * np.eye(2 * self._antennas) + np.kron(shared, np.diag(common))


def leakage_covariance(antennas: int, kind: str) -> np.ndarray:
    """Give that of all antennas' d1 and d2, for a scale of 1. Feeds of one design share some; their angle is held."""
    shared, along = (
        np.zeros((4, 4)),
        [_as_terms(each)[:4] for each in (*feeds.PAULI[kind][:2], 1j * feeds.PAULI[kind][2])],
    )
    for terms, variance in zip(along, (1.0, 1.0, (1e-6 - 1) / (2 * antennas)), strict=True):
        shared += variance * np.outer(terms, terms)
    return np.eye(4 * antennas) + np.kron(np.ones((antennas, antennas)), shared)


_GENERATORS = np.array([[[0, 1], [0, 0]], [[0, 0], [1, 0]], [[1, 0], [0, -1]]], complex)
"""What d1, d2 and r each add to a matrix."""


def _as_terms(change: np.ndarray) -> np.ndarray:
    """Give a change without trace as the real and imaginary parts of d1, d2 and r."""
    return np.array([change[0, 1], change[1, 0], change[0, 0]], complex).view(float)
