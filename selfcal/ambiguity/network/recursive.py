"""Recursive least squares by QR, for variables that are local to an epoch or shared between epochs.

The cost is the sum over epochs of ``|Al u + Ag v - b|^2`` on whitened rows, with u local and v shared. With every u
eliminated it is ``rss + |R v - d|^2``, and that is all that is kept (Lannes & Gratton 2008).
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.blas import dtrsm

from selfcal.ambiguity.network.estimate import Conditional, Estimate, Names
from selfcal.errors import DataError, UsageError
from selfcal.graph.integer import unimodular_inverse
from selfcal.lattice.checks import real_array
from selfcal.lattice.results import Floats

#: A column is taken to depend on the earlier ones if less than this share of its length is left beside them.
RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class RecursiveQR:
    """What the epochs so far say about the shared variables. ``RecursiveQR()`` is the state before any.

    A state never changes: each transition returns a new one, with the `Conditional` that leads back from it. So a
    failed or unwanted step costs nothing. Variables are named by any hashable values.

    Attributes
    ----------
    variables : tuple
        The n names, newest first.
    factor : (n, n) float
        R, upper triangular with a positive diagonal; ``R'R`` is the precision.
    target : (n,) float
        d, so that the estimate is ``R^-1 d``.
    rss : float
        The sum of squared whitened residuals of all epochs.
    redundancy : int
        Independent rows less variables estimated: the expected value of `rss`.
    """

    variables: Names = ()
    factor: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    target: Floats = field(default_factory=lambda: np.zeros(0))
    rss: float = 0.0
    redundancy: int = 0

    @property
    def values(self) -> Floats:
        """The least-squares values, ``R^-1 d``."""
        return _solve(self.factor, self.target)

    @cached_property
    def estimate(self) -> Estimate:
        """The least-squares values of the variables and their covariance."""
        inverse = _solve(self.factor, np.eye(len(self.variables)))
        return Estimate(self.variables, self.values, inverse @ inverse.T)

    def update(
        self,
        data: ArrayLike,
        *,
        local: Mapping[Hashable, ArrayLike] | None = None,
        shared: Mapping[Hashable, ArrayLike] | None = None,
        dependent_rows: int = 0,
    ) -> "Update":
        """Add an epoch, by one orthogonal triangularisation of ``[Al Ag_new Ag_old | b; 0 0 R | d]``.

        Parameters
        ----------
        data : (rows,) float
            b, whitened to unit variance like the columns.
        local, shared : mapping from variable to (rows,) float
            The columns of Al and Ag. Shared variables not met before go to the front of the state in the order
            given. Those left out have a zero column.
        dependent_rows : int
            By how much the rank of the rows falls short of their number, as after centring.

        Raises
        ------
        DataError
            Naming the first variable that the data do not determine.
        """
        data, local, shared = real_array(data, "data", 1), local or {}, shared or {}
        old = set(self.variables)
        unknown = (*local, *(name for name in shared if name not in old))
        if twice := [name for name in local if name in shared or name in old]:
            raise UsageError(f"{twice[0]} is both local and shared: give the two variables different names")
        names, rows, count = unknown + self.variables, data.size, len(local)

        stack = np.zeros((rows + len(old), len(names) + 1), order="F")
        for i, name in enumerate(names):
            column = local.get(name, shared.get(name))
            if column is not None:
                if np.shape(column) != data.shape:
                    raise DataError(f"the column of {name} has shape {np.shape(column)}, but there are {rows} data")
                stack[:rows, i] = column
        if (bad := np.flatnonzero(~np.isfinite(stack).all(axis=0))).size:
            raise DataError(f"the column of {names[bad[0]]} is not finite: remove or repair those rows")
        stack[:rows, -1] = data
        stack[rows:, len(unknown) :] = self._augmented()

        triangle = _triangularise(stack)
        weak = triangle.diagonal() <= RANK_TOLERANCE * np.linalg.norm(stack, axis=0)
        if (defects := np.flatnonzero(weak[: len(unknown)])).size:
            raise DataError(
                f"rank defect: the data do not determine {names[defects[0]]}. Add observations, or leave it out"
            )
        state, conditional = self._split(triangle, names, count, rows - dependent_rows - len(unknown))
        return Update(state, conditional, stack[:rows, :-1], stack[:rows, -1], triangle[:-1, :-1])

    def drop(self, variables: Iterable[Hashable]) -> tuple["RecursiveQR", Conditional]:
        """Marginalise variables out. The others keep their estimates and covariance."""
        return self._reordered(*self._partition(variables), eliminate=True)

    def with_last(self, variables: Iterable[Hashable]) -> "RecursiveQR":
        """The same state with these variables at the end, where `trailing` and `hold` need no rotations."""
        last, rest = self._partition(variables)
        return self._reordered(rest, last, eliminate=False)[0]

    def trailing(self, count: int) -> "RecursiveQR":
        """The state of the last `count` variables, with the others marginalised out."""
        last = slice(len(self.variables) - count, None)
        return replace(self, variables=self.variables[last], factor=self.factor[last, last], target=self.target[last])

    def hold(self, values: Mapping[Hashable, float]) -> tuple["RecursiveQR", Conditional]:
        """Fix variables at the given values. From then on, subtract their part from the data of each epoch."""
        gone, rest = self._partition(values)
        held = real_array(list(values.values()), "the held values", 1)
        stack = np.column_stack([self.factor[:, rest], self.target - self.factor[:, gone] @ held])
        state, _ = self._split(_triangularise(stack), tuple(self.variables[i] for i in rest), 0, len(gone))
        return state, _exact(tuple(values), state.variables, held, np.zeros((len(gone), len(rest))))

    def transform(
        self, matrix: ArrayLike, *, shift: ArrayLike | None = None, variables: Sequence[Hashable] | None = None
    ) -> tuple["RecursiveQR", Conditional]:
        """Change to the variables ``M v + shift``, as when the spanning tree changes.

        Parameters
        ----------
        matrix : (n, n) int
            M. It must be unimodular, so that integers stay integers in both directions.
        shift : (n,) float, optional
        variables : sequence, optional
            The new names; by default the old ones.
        """
        size = len(self.variables)
        names = self.variables if variables is None else tuple(variables)
        shift = np.zeros(size) if shift is None else real_array(shift, "shift", 1)
        if np.shape(matrix) != (size, size) or shift.size != size or not len(names) == len(set(names)) == size:
            raise UsageError(f"the state has {size} variables: give a matrix, shift and distinct names of that size")
        inverse = unimodular_inverse(matrix).astype(float)
        factor = self.factor @ inverse
        state, _ = self._split(_triangularise(np.column_stack([factor, self.target + factor @ shift])), names, 0, 0)
        return state, _exact(self.variables, names, -inverse @ shift, inverse)

    def _augmented(self) -> Floats:
        return np.column_stack([self.factor, self.target])

    def _partition(self, variables: Iterable[Hashable]) -> tuple[list[int], list[int]]:
        """The positions of these variables, and of all the others."""
        position = {name: i for i, name in enumerate(self.variables)}
        try:
            return [position.pop(name) for name in variables], list(position.values())
        except KeyError as error:
            raise UsageError(f"{error.args[0]} is not a variable of the state, or is named twice") from None

    def _reordered(self, first: list[int], last: list[int], *, eliminate: bool) -> tuple["RecursiveQR", Conditional]:
        names = tuple(self.variables[i] for i in first + last)
        triangle = _triangularise(self._augmented()[:, [*first, *last, -1]])
        return self._split(triangle, names, len(first) if eliminate else 0, 0)

    def _split(self, triangle: Floats, names: Names, count: int, redundancy: int) -> tuple["RecursiveQR", Conditional]:
        """Read ``[K L c; 0 R d; 0 0 e]``, in which K belongs to the first `count` names."""
        state = replace(
            self,
            variables=names[count:],
            factor=triangle[count:-1, count:-1].copy(),
            target=triangle[count:-1, -1].copy(),
            rss=self.rss + float(triangle[-1, -1]) ** 2,
            redundancy=self.redundancy + redundancy,
        )
        solved = _solve(triangle[:count, :count], np.hstack([np.eye(count), triangle[:count, count:]]))
        inverse, gain, offset = solved[:, :count], -solved[:, count:-1], solved[:, -1].copy()
        return state, Conditional(names[:count], state.variables, offset, gain, inverse @ inverse.T)


@dataclass(frozen=True, eq=False)
class Update:
    """One epoch, added to a `RecursiveQR`. The columns are the local variables, then those of the new state.

    Attributes
    ----------
    state : RecursiveQR
        The state after the epoch.
    conditional : Conditional
        The local variables, given the shared ones. Keep it to revisit this epoch with `smooth`.
    design : (rows, columns) float
    data : (rows,) float
    triangle : (columns, columns) float
        ``[K L; 0 R]``.
    """

    state: RecursiveQR
    conditional: Conditional
    design: Floats
    data: Floats
    triangle: Floats

    def solve(self, held: Mapping[Hashable, float] | None = None) -> Estimate:
        """Estimate all variables in the order of the columns, with some shared ones held at trial values."""
        if not held:
            return self.conditional.extend(self.state.estimate)
        state, step = self.state.hold(held)
        return self.conditional.extend(step.extend(state.estimate))

    def residuals(self, shared: Mapping[Hashable, float] | None = None) -> Floats:
        """The whitened data of this epoch less the model, with the best or the given values of all shared variables."""
        values = self.state.values if shared is None else np.array([shared[name] for name in self.state.variables])
        local = self.conditional.offset + self.conditional.gain @ values
        return self.data - self.design @ np.concatenate([local, values])

    def sensitivity(self, changes: Floats) -> Floats:
        """The changes of all variables that (rows,) or (rows, k) changes of this epoch's data would cause."""
        # The epoch's rows of the orthogonal factor are design triangle^-1, so no new factorisation is needed.
        return _solve(self.triangle, _solve(self.triangle, self.design.T @ changes, transpose=True))

    def signatures(self, changes: Floats) -> Floats:
        """The changes of the residuals that those changes of the data would cause."""
        return changes - self.design @ self.sensitivity(changes)


def _exact(variables: Names, given: Names, offset: Floats, gain: Floats) -> Conditional:
    return Conditional(variables, given, offset, gain, np.zeros((len(variables),) * 2))


def _triangularise(stack: Floats) -> Floats:
    """The square upper triangular factor with no negative diagonal entry; missing rows are zero."""
    triangle = np.zeros((stack.shape[1],) * 2)
    # Leading columns that are triangular already are left alone; the last column is always worked on.
    done = int(np.argmax(np.append(np.tril(stack[:, :-1], -1).any(axis=0), True)))
    done = min(done, len(stack))
    rest = np.linalg.qr(stack[done:, done:], mode="r")
    triangle[:done], triangle[done : done + len(rest), done:] = stack[:done], rest
    triangle[triangle.diagonal() < 0] *= -1
    return triangle


def _solve(upper: Floats, right: Floats, *, transpose: bool = False) -> Floats:
    """Back substitution. The matrices are small, so `solve_triangular` would spend most of its time on checks."""
    if not right.size:
        return np.zeros(right.shape)
    return dtrsm(1.0, upper, right.reshape(len(right), -1), trans_a=transpose).reshape(right.shape)
