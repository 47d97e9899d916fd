"""The gains' normal equations about a model, and their elimination from those of the sky."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from selfcal.joint.averages import Averages
from selfcal.joint.banded import BorderedCholesky
from selfcal.joint.terms import GainTerm, Terms

HELD_EVERY = 7  # samples: so few serve to hold the flux and the position
ROWS_AT_ONCE = 512


class Design:
    """How the phases, or the log amplitudes, of the samples depend on some terms.

    The unknowns are ordered by time, term and antenna, and those of a steady term come last.

    Attributes
    ----------
    matrix : (sample, unknown) sparse
    """

    def __init__(self, data: Averages, terms: Terms) -> None:
        self.kinds, self.is_phase = [each.kind for each in terms], terms[0].is_phase
        antennas, times, varying = data.axes.antennas, len(data.axes.time), sum(not each.is_steady for each in terms)
        self._places = [
            times * varying * antennas + np.arange(each.values.size).reshape(-1, antennas)
            if each.is_steady
            else (np.arange(times)[:, None] * varying + index) * antennas + np.arange(antennas)
            for index, each in enumerate(terms)
        ]
        self.size, self.border = sum(each.size for each in self._places), terms[-1].values.size * terms[-1].is_steady
        columns, entries = [], []
        for term, places in zip(terms, self._places, strict=True):
            row, factor = data.cells_of(term)
            columns += [places[row, data.antenna1], places[row, data.antenna2]]
            entries += [factor, -factor if self.is_phase else factor]
        self.columns, self.entries = np.column_stack(columns).astype(np.int32), np.column_stack(entries)
        self.matrix = _rows(self.entries, self.columns, self.size)

    def vector(self, terms: Terms) -> np.ndarray:
        found = np.empty(self.size)
        for term, places in zip(self._own(terms), self._places, strict=True):
            found[places] = term.values
        return found

    def moved(self, terms: Terms, change: np.ndarray) -> Terms:
        places = dict(zip(self.kinds, self._places, strict=True))
        return tuple(each.moved(change[places[each.kind]]) if each.kind in places else each for each in terms)

    def precision(self, terms: Terms, time: np.ndarray, excess: float = 1.0) -> sparse.csr_array:
        """Give the inverse covariance of the priors.

        A sky that leaves an `excess` has false detail. That would draw the amplitudes of distant antennas towards zero,
        if they could pass for jumps.
        """
        parts = []
        for term, places in zip(self._own(terms), self._places, strict=True):
            if term.is_steady:
                parts.append((np.full(places.shape, term.prior.scatter**-2), places, places))
            else:
                diagonal, below = term.prior.precision(time, term.values, 1.0 if self.is_phase else excess)
                parts += [
                    (diagonal, places, places),
                    (below, places[1:], places[:-1]),
                    (below, places[:-1], places[1:]),
                ]
        entries, rows, columns = (np.concatenate([each.ravel() for each in part]) for part in zip(*parts, strict=True))
        return sparse.csr_array((entries, (rows, columns)), (self.size, self.size))

    def _own(self, terms: Terms) -> list[GainTerm]:
        return [each for each in terms if each.kind in self.kinds]


@dataclass(frozen=True, eq=False)
class Restraint:
    """How the priors weigh against the data.

    The data have `noise` at unit weight, and count as `excess` times noisier while the sky is poor. What they lose in
    weight goes to the `start`, so that gains stay near it until the sky can be trusted.
    """

    noise: float
    excess: float
    start: Terms


class Linearised:
    """The visibilities ``model (1 + d log amplitude + i d phase)``, for the terms that have a prior."""

    def __init__(self, data: Averages, designs: list[Design], model: np.ndarray) -> None:
        self.data, self.designs, self.model = data, designs, model
        self.strength = data.weight * np.abs(model).astype(float) ** 2
        self._normal = [
            each.matrix.T.tocsr() @ _rows(each.entries * self.strength[:, None], each.columns, each.size)
            for each in designs
        ]

    def restrained(self, terms: Terms, restraint: Restraint) -> GainSystem:
        """Add the priors, and factorise."""
        factors, priors = [], []
        for design, normal in zip(self.designs, self._normal, strict=True):
            precision = design.precision(terms, self.data.axes.time, restraint.excess)
            precision *= (restraint.noise * restraint.excess) ** 2
            factors.append(BorderedCholesky(normal + precision, design.border))
            priors.append((precision, design.vector(restraint.start) * (1 - restraint.excess**-2)))
        return GainSystem(self, factors, priors)


class GainSystem:
    """The normal equations with a factor for each design, and the precision and the mean of its prior."""

    def __init__(
        self, linear: Linearised, factors: list[BorderedCholesky], priors: list[tuple[sparse.csr_array, np.ndarray]]
    ) -> None:
        self._data, self._designs, self._model, self._strength = (
            linear.data,
            linear.designs,
            linear.model,
            linear.strength,
        )
        self._factors, self._priors = factors, priors
        self._conjugate = (linear.data.weight * linear.model.conj()).astype(np.complex64)

    def improved(self, terms: Terms, residual: np.ndarray) -> Terms:
        """Take the Gauss-Newton step of the gains alone."""
        for design, factor, pull in zip(self._designs, self._factors, self._pulls(residual, terms), strict=True):
            terms = design.moved(terms, factor.solve(pull))
        return terms

    def leftover(self, values: np.ndarray, terms: Terms | None = None) -> np.ndarray:
        """Give what the gains cannot take up of a change of the visibilities, or with `terms` of their residual."""
        change = np.zeros((len(values), 2), np.float32)
        for design, factor, pull in zip(self._designs, self._factors, self._pulls(values, terms), strict=True):
            change[:, int(design.is_phase)] = design.matrix @ factor.solve(pull).astype(np.float32)
        return values - self._model * change.view(np.complex64)[:, 0]

    def as_nuisance(self, terms: Terms, residual: np.ndarray) -> Eliminated:
        data, pulls = self._data, [each[:, None] for each in self._pulls(residual, terms)]
        for factor, pull in zip(self._factors, pulls, strict=True):
            factor.whiten(pull)
        held = np.zeros((len(residual), 3), np.float32)
        held[::HELD_EVERY] = np.column_stack([np.ones(len(residual)), data.uvw[:, :2]])[::HELD_EVERY]
        held *= np.sqrt(HELD_EVERY / np.maximum(self._strength @ held**2, 1e-300)).astype(np.float32)
        sizes = np.cumsum([0, *(each.size for each in self._designs)])
        entries = [each.entries * np.complex64(1j if each.is_phase else 1) for each in self._designs]
        columns = [each.columns + np.int32(size) for each, size in zip(self._designs, sizes, strict=False)]
        entries.append(held * np.array([1, 1j, 1j], np.complex64))
        columns.append(np.broadcast_to(np.arange(3, dtype=np.int32) + np.int32(sizes[-1]), held.shape))
        matrix = _rows(np.hstack(entries) * self._conjugate.conj()[:, None], np.hstack(columns), sizes[-1] + 3)
        matrix.eliminate_zeros()
        return Eliminated(matrix, self._factors, sizes, np.concatenate(pulls)[:, 0])

    def _pulls(self, values: np.ndarray, terms: Terms | None) -> list[np.ndarray]:
        product, found = self._conjugate * values, []
        for design, (precision, mean) in zip(self._designs, self._priors, strict=True):
            pull = design.matrix.T @ np.ascontiguousarray(product.imag if design.is_phase else product.real)
            found.append(pull - precision @ (design.vector(terms) - mean) if terms else pull)
        return found


@dataclass(frozen=True, eq=False)
class Eliminated:
    """The gains as a nuisance of the components' fit.

    Without the gains' hold on them, an empty sky would fit as well as any, and at any place. So three last columns
    give the flux and the position back the curvature that they have under fixed gains.
    """

    columns: sparse.csr_array
    factors: list[BorderedCholesky]
    edges: np.ndarray
    pull: np.ndarray

    def whitened(self, sums: np.ndarray) -> np.ndarray:
        for factor, first, stop in zip(self.factors, self.edges, self.edges[1:], strict=False):
            factor.whiten(sums[first:stop])
        return sums

    def eliminate(self, rows: np.ndarray, matrix: np.ndarray, gradient: np.ndarray) -> None:
        of_gains = rows[:-3]
        for first in range(0, len(of_gains), ROWS_AT_ONCE):
            part = of_gains[first : first + ROWS_AT_ONCE].astype(float)
            gradient -= self.pull[first : first + ROWS_AT_ONCE] @ part
            blas.dsyrk(-1.0, part.T, 1.0, matrix.T, lower=True, overwrite_c=True)
        blas.dsyrk(1.0, rows[-3:].astype(float).T, 1.0, matrix.T, lower=True, overwrite_c=True)


def _rows(entries: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    """Make a matrix that has equally many entries in each row."""
    starts = np.arange(0, entries.size + 1, entries.shape[1], dtype=np.int32)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), size))
