"""Gaussian estimates of named variables, and the way back from later variables to earlier ones."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from selfcal.lattice.results import Floats

Names = tuple[Hashable, ...]


@dataclass(frozen=True, eq=False)
class Estimate:
    """Values with their joint covariance. ``estimate[variable]`` is one value.

    Attributes
    ----------
    variables : tuple
        The n names.
    values : (n,) float
    covariance : (n, n) float
        Exactly zero for a variable that is held.
    """

    variables: Names
    values: Floats
    covariance: Floats

    @property
    def sigmas(self) -> Floats:
        """The standard deviations."""
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    def __getitem__(self, variable: Hashable) -> float:
        return float(self.values[self._position[variable]])

    def __contains__(self, variable: Hashable) -> bool:
        return variable in self._position

    def sigma(self, variable: Hashable) -> float:
        """The standard deviation of one variable."""
        return float(self.sigmas[self._position[variable]])

    def select(self, variables: Iterable[Hashable]) -> "Estimate":
        """The estimate of some of the variables, in the order given."""
        variables = tuple(variables)
        index = np.array([self._position[variable] for variable in variables], np.int64)
        return Estimate(variables, self.values[index], self.covariance[index[:, None], index])

    @cached_property
    def _position(self) -> dict[Hashable, int]:
        # Where a name stands twice, the first counts: `Conditional.extend` relies on it.
        return {variable: i for i, variable in reversed(list(enumerate(self.variables)))}


@dataclass(frozen=True, eq=False)
class Conditional:
    """What a step of the recursion leaves behind: ``x = offset + gain y + noise``, given the state ``y`` after it.

    For an epoch with rows ``K x + L y = c`` the offset is ``K^-1 c``, the gain ``-K^-1 L`` and the covariance of
    the noise ``K^-1 K^-T``. Holding and transforming variables leave no noise.
    """

    variables: Names
    given: Names
    offset: Floats
    gain: Floats
    covariance: Floats

    def extend(self, later: Estimate) -> Estimate:
        """The joint estimate of x and y. A name in both, as after a transformation, then means x."""
        later = later.select(self.given)
        cross, size = self.gain @ later.covariance, len(self.variables)
        covariance = np.empty((size + len(self.given),) * 2)
        covariance[:size, :size] = self.covariance + cross @ self.gain.T
        covariance[:size, size:], covariance[size:, :size], covariance[size:, size:] = cross, cross.T, later.covariance
        values = np.concatenate([self.offset + self.gain @ later.values, later.values])
        return Estimate(self.variables + self.given, values, covariance)


def smooth(steps: Sequence[Conditional], final: Estimate) -> Iterator[Estimate]:
    """Undo the steps, last first, yielding at each the estimate of its variables from all data, earlier and later."""
    for step in reversed(steps):
        final = step.extend(final)
        yield final
