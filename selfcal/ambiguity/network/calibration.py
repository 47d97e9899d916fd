"""Calibrate the clock-phase biases of a receiver network, epoch by epoch (Lannes & Prieur 2013).

In cycles, receiver i sees satellite j with ``phase = bias(i) - bias(j) + N(i, j) + noise``. The biases are new at
each epoch, the integers N constant. Setting N to 0 on a spanning tree removes the rank defect and leaves one integer
unknown per loop, its *closure ambiguity*. The data are never differenced.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from selfcal.ambiguity.network.estimate import Estimate
from selfcal.ambiguity.network.fixing import DEFAULT_VALIDATION, Attempt, Validation, fix
from selfcal.ambiguity.network.history import Record, revisit
from selfcal.ambiguity.network.inputs import checked_patience, flags, labels, observed
from selfcal.ambiguity.network.quality import DEFAULT_QUALITY, QualityControl, identify
from selfcal.ambiguity.network.recursive import RecursiveQR, Update
from selfcal.ambiguity.network.solution import Link, NetworkSolution, Vertex
from selfcal.ambiguity.network.tracking import DEFAULT_PATIENCE, EpochGraph, Tracker
from selfcal.ambiguity.network.weights import whitening
from selfcal.errors import DataError, UsageError
from selfcal.graph import incidence_matrix
from selfcal.graph.tree import Mask
from selfcal.lattice.checks import real_array
from selfcal.lattice.results import Floats

#: Vertices that an error message names at most.
NAMED = 6


@dataclass(frozen=True, eq=False)
class Parameter:
    """A real unknown of a linearised model, such as a correction to a coordinate or to a zenith delay.

    Attributes
    ----------
    partials : (links,) float
        Cycles of each observation per unit of the parameter.
    sigma : float
        Its standard deviation about 0 before any data. Phases alone say nothing of it at the first epoch.
    constant : bool
        Whether it keeps its value from epoch to epoch. If so, `sigma` counts only when it first appears.
    """

    partials: ArrayLike
    sigma: float = math.inf
    constant: bool = False

    def __post_init__(self) -> None:
        if not self.sigma > 0:
            raise UsageError(f"the sigma of a parameter must be positive, not {self.sigma}")


@dataclass(frozen=True, eq=False)
class NetworkEpoch:
    """The result of one epoch, from the data up to it. Everything is in cycles.

    Attributes
    ----------
    epoch : int
        Counted from 0.
    biases : Estimate
        By `Vertex`: receivers other than the reference, then satellites, each ascending.
    parameters : Estimate
        By name.
    links : tuple of Link
    ambiguities : (links,) float
    fixed : (links,) bool
        Whether the ambiguity is an integer: in the tree, or validated and held.
    residuals : (links,) float
        These four follow the order of the observations.
    slips : tuple of Link
        The links that quality control started anew at this epoch.
    discontinuities : tuple of Vertex
        The vertices whose biases may have jumped by whole cycles since the last epoch.
    attempts : tuple of Attempt
        The searches made at this epoch.
    """

    epoch: int
    biases: Estimate
    parameters: Estimate
    links: tuple[Link, ...]
    ambiguities: Floats
    fixed: Mask
    residuals: Floats
    slips: tuple[Link, ...]
    discontinuities: tuple[Vertex, ...]
    attempts: tuple[Attempt, ...]


class NetworkCalibrator:
    """Estimate the biases and fix the closure ambiguities of a network as its epochs arrive.

    Parameters
    ----------
    reference : str or int
        The receiver whose bias is 0. Every epoch must have it.
    validation : Validation or None
        When to hold integers. None leaves them all float.
    quality : QualityControl or None
        When to suspect a link of a cycle slip or an outlier, and give it a new ambiguity. None trusts all data.
    patience : int or None
        For how many epochs an ambiguity that gains no more data may still be fixed. After that it is dropped, or
        the tree changes around it. None waits for ever, and lets the state grow.
    keep_history : bool
        Keep what `solution` needs. Memory then grows with each epoch.
    """

    def __init__(
        self,
        reference: Hashable,
        *,
        validation: Validation | None = DEFAULT_VALIDATION,
        quality: QualityControl | None = DEFAULT_QUALITY,
        patience: int | None = DEFAULT_PATIENCE,
        keep_history: bool = False,
    ) -> None:
        self._reference = Vertex("receiver", reference)
        self._validation, self._quality, self._patience = validation, quality, checked_patience(patience)
        self._history: list[Record] | None = [] if keep_history else None
        self._tracker, self._epochs = Tracker(), 0

    @property
    def state(self) -> RecursiveQR:
        """The float closure ambiguities, by `Link`, and the constant parameters, with R and the residual sum."""
        return self._tracker.state

    @property
    def epochs(self) -> int:
        """The number of epochs taken so far."""
        return self._epochs

    def update(
        self,
        receivers: ArrayLike,
        satellites: ArrayLike,
        phases: ArrayLike,
        covariance: ArrayLike,
        *,
        lost_lock: ArrayLike | None = None,
        parameters: Mapping[str, Parameter] | None = None,
    ) -> NetworkEpoch:
        """Take the observations of the next epoch.

        Parameters
        ----------
        receivers, satellites : (links,) str or int
            The two ends of each observation.
        phases : (links,) float
            In cycles, with the geometry and all else that is modelled removed.
        covariance : float, (links,) or (links, links)
            In cycles squared: one variance, one each, or the matrix.
        lost_lock : (links,) bool, optional
            True where the ambiguity is new. So is that of a link which the last epoch did not have.
        parameters : mapping from name to Parameter, optional

        Raises
        ------
        DataError
            If the reference is missing, the graph is not connected or a parameter is not determined. As after
            any error, the calibrator is then as it was before the call.
        """
        phases, parameters = observed(phases, "phases"), parameters or {}
        if not all(isinstance(parameter, Parameter) for parameter in parameters.values()):
            raise UsageError("give each of the parameters as Parameter(partials, sigma=...)")
        graph = self._graph(receivers, satellites, phases.size)
        lost_lock = flags(lost_lock, "lost_lock", phases.size)
        start = self._tracker.prune(self._patience)
        model = _Model.build(graph, phases, whitening(covariance, phases.size), parameters, start.state)

        tracker, update = model.solve(start, lost_lock)
        slipped = np.zeros(phases.size, bool)
        if self._quality is not None:
            found = identify(update, model.response, update.state.redundancy - start.state.redundancy, self._quality)
            slipped[[*found.flagged, *found.doubtful]] = True
            if slipped.any():
                tracker, update = model.solve(start, lost_lock | slipped)
        held, attempts = fix(update, tracker.floats, self._validation)
        estimate, tracker = update.solve(held), tracker.accept(update, held)

        biases, ambiguities = estimate.select(model.biases), tracker.ambiguities(estimate)
        residuals = phases - ambiguities - model.incidence @ biases.values
        for name, parameter in parameters.items():
            residuals -= np.asarray(parameter.partials) * estimate[name]
        links: tuple = tracker.graph.links
        jumped: tuple = tracker.jumped
        slips = tuple(links[i] for i in np.flatnonzero(slipped))
        result = NetworkEpoch(
            epoch=self._epochs,
            biases=biases,
            parameters=estimate.select(parameters),
            links=links,
            ambiguities=ambiguities,
            fixed=tracker.fixed,
            residuals=residuals,
            slips=slips,
            discontinuities=jumped,
            attempts=attempts,
        )
        self._tracker, self._epochs = tracker, self._epochs + 1
        if self._history is not None:
            self._history.append(Record(tracker, update.conditional))
        return result

    def solution(self) -> NetworkSolution:
        """All epochs so far, each recomputed with the data and the integers that came after it."""
        if self._history is None:
            raise UsageError("past epochs were not kept: create the calibrator with keep_history=True")
        if not self._history:
            raise UsageError("there is no solution before the first epoch: call update first")
        return revisit(self._history)

    def _graph(self, receivers: ArrayLike, satellites: ArrayLike, size: int) -> EpochGraph:
        ends = labels(receivers, "receivers", size), labels(satellites, "satellites", size)
        (receiver_names, tail), (satellite_names, head) = (np.unique(end, return_inverse=True) for end in ends)
        vertices = (
            *(Vertex("receiver", name) for name in receiver_names.tolist()),
            *(Vertex("satellite", name) for name in satellite_names.tolist()),
        )
        if self._reference not in vertices:
            raise DataError(
                f"the reference, {self._reference}, has no observation at epoch {self._epochs}: "
                f"skip this epoch, or start a calibrator with one such as {receiver_names[:NAMED].tolist()}"
            )
        pairs = list(zip(ends[0].tolist(), ends[1].tolist(), strict=True))
        if len(set(pairs)) < size:
            receiver, satellite = next(pair for pair in pairs if pairs.count(pair) > 1)
            raise DataError(f"receiver {receiver} observes satellite {satellite} twice: give one phase for each pair")
        links = tuple(Link(*pair, self._epochs) for pair in pairs)
        graph = EpochGraph(vertices, links, tail, head + receiver_names.size, vertices.index(self._reference))
        if apart := graph.cut_off():
            named = ", ".join(map(str, apart[:NAMED])) + (f" and {len(apart) - NAMED} more" * (len(apart) > NAMED))
            raise DataError(
                f"epoch {self._epochs} is disconnected: no chain of links joins the reference, {self._reference}, "
                f"to {named}. Leave out their observations"
            )
        return graph


@dataclass(frozen=True, eq=False)
class _Model:
    """The whitened rows of an epoch: one per observation, then one per prior of a parameter."""

    graph: EpochGraph
    biases: tuple[Hashable, ...]
    incidence: Floats
    data: Floats
    response: Floats
    local: dict[Hashable, Floats]
    shared: dict[Hashable, Floats]

    @classmethod
    def build(
        cls, graph: EpochGraph, phases: Floats, root: Floats, parameters: Mapping[str, Parameter], state: RecursiveQR
    ) -> "_Model":
        priors = [name for name, given in parameters.items() if given.sigma < math.inf and name not in state.variables]
        response = np.vstack([root, np.zeros((len(priors), phases.size))])
        biases = graph.vertices[: graph.root] + graph.vertices[graph.root + 1 :]
        incidence = np.delete(incidence_matrix(graph.tail, graph.head, len(graph.vertices)), graph.root, 1).astype(
            float
        )
        local: dict[Hashable, Floats] = dict(zip(biases, (response @ incidence).T, strict=True))
        shared: dict[Hashable, Floats] = {}
        for name, parameter in parameters.items():
            partials = real_array(parameter.partials, f"the partials of {name}", 1)
            if partials.size != phases.size:
                raise DataError(f"{name} has {partials.size} partials for {phases.size} phases: give one for each")
            column = response @ partials
            if name in priors:
                column[phases.size + priors.index(name)] = 1 / parameter.sigma
            (shared if parameter.constant else local)[name] = column
        return cls(graph, biases, incidence, response @ phases, response, local, shared)

    def solve(self, start: Tracker, lost_lock: Mask) -> tuple[Tracker, Update]:
        tracker = start.follow(self.graph, lost_lock, self.response.diagonal())
        return tracker, tracker.observe(self.data, self.response, self.local, self.shared)
