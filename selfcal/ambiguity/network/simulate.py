"""A regional network under a constellation like GPS, for examples, tests and benchmarks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from selfcal.ambiguity.network.solution import NetworkSolution, Vertex
from selfcal.graph.tree import Indices, Mask
from selfcal.lattice.checks import positive_integer
from selfcal.lattice.results import Floats

EARTH_RADIUS, ORBIT_RADIUS = 6371e3, 26560e3  # metres
SIDEREAL_DAY = 86164.0  # seconds; a satellite goes round twice in it
PLANES, SLOTS, INCLINATION = 6, 5, np.radians(55)
#: The receivers lie within this angle, in latitude and in longitude, of the point at this latitude.
EXTENT, LATITUDE = np.radians(5), np.radians(45)
ELEVATION_MASK = np.radians(10)
LARGEST_AMBIGUITY = 10**6
#: The step of each bias's random walk, in cycles per epoch.
BIAS_STEP = 0.05


@dataclass(frozen=True, eq=False)
class SimulatedEpoch:
    """The arguments of `NetworkCalibrator.update` for one epoch, and the truth.

    Attributes
    ----------
    receivers, satellites : (links,) str
        "R00", the reference, "R01", ... and "G01", "G02", ...
    phases, variances, lost_lock : (links,)
    ambiguities : (links,) int
    biases : dict from Vertex to float
    """

    receivers: NDArray[np.str_]
    satellites: NDArray[np.str_]
    phases: Floats
    variances: Floats
    lost_lock: Mask
    ambiguities: Indices
    biases: dict[Vertex, float]


def simulate_network(
    *, receivers: int = 24, sigma: float = 0.03, interval: float = 30.0, loss_rate: float = 0.002, seed: int = 0
) -> Iterator[SimulatedEpoch]:
    """Yield epochs without end, as satellites rise and set over the network.

    Parameters
    ----------
    receivers : int
    sigma : float
        The noise at the zenith, in cycles. Its variance grows as 1 / sin(elevation).
    interval : float
        Seconds between epochs.
    loss_rate : float
        The chance that a link loses lock at an epoch.
    seed : int
    """
    rng, receivers = np.random.default_rng(seed), positive_integer(receivers, "receivers")
    receiver_names = np.array([f"R{i:02}" for i in range(receivers)])
    satellite_names = np.array([f"G{j + 1:02}" for j in range(PLANES * SLOTS)])
    vertices = [Vertex("receiver", name) for name in receiver_names.tolist()]
    vertices += [Vertex("satellite", name) for name in satellite_names.tolist()]
    latitude, longitude = rng.uniform(-EXTENT, EXTENT, (2, receivers))
    up = _unit_vectors(longitude, LATITUDE + latitude)
    start, biases = rng.uniform(0, SIDEREAL_DAY), rng.uniform(-50, 50, len(vertices))
    visible = np.zeros((receivers, satellite_names.size), bool)
    ambiguities = np.zeros(visible.shape, np.int64)

    for epoch in count():
        sight = ORBIT_RADIUS * _satellites(start + epoch * interval) - EARTH_RADIUS * up[:, None]
        sine = (sight * up[:, None]).sum(axis=2) / np.linalg.norm(sight, axis=2)
        lost = visible & (rng.random(visible.shape) < loss_rate)
        fresh, visible = lost | ~visible, sine > np.sin(ELEVATION_MASK)
        ambiguities[fresh] = rng.integers(-LARGEST_AMBIGUITY, LARGEST_AMBIGUITY, fresh.sum())
        biases = biases + rng.normal(0, BIAS_STEP, biases.size)
        biases[0] = 0
        i, j = visible.nonzero()
        variances = sigma**2 / sine[visible]
        phases = biases[i] - biases[receivers + j] + ambiguities[visible] + rng.normal(0, np.sqrt(variances))
        truth = dict(zip(vertices, biases.tolist(), strict=True))
        yield SimulatedEpoch(
            receiver_names[i], satellite_names[j], phases, variances, lost[visible], ambiguities[visible], truth
        )


def _satellites(time: float) -> Floats:
    """Unit vectors to the satellites, in a frame that turns with the Earth."""
    plane, slot = np.divmod(np.arange(PLANES * SLOTS), SLOTS)
    node = 2 * np.pi * (plane / PLANES - time / SIDEREAL_DAY)
    angle = 2 * np.pi * ((slot + plane / PLANES) / SLOTS + 2 * time / SIDEREAL_DAY)
    longitude = node + np.arctan2(np.cos(INCLINATION) * np.sin(angle), np.cos(angle))
    return _unit_vectors(longitude, np.arcsin(np.sin(INCLINATION) * np.sin(angle)))


def _unit_vectors(longitude: Floats, latitude: Floats) -> Floats:
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def true_solution(solution: NetworkSolution, epochs: Sequence[SimulatedEpoch]) -> NetworkSolution:
    """The simulated ambiguities and biases, on the graph and in the datum of a solution of those epochs."""
    ambiguities = [
        epochs[since].ambiguities[(epochs[since].receivers == receiver) & (epochs[since].satellites == satellite)][0]
        for receiver, satellite, since in solution.links
    ]
    entries = zip(solution.bias_epoch.tolist(), solution.bias_vertex.tolist(), strict=True)
    biases = [epochs[epoch].biases[solution.vertices[vertex]] for epoch, vertex in entries]
    truth = replace(solution, ambiguities=np.array(ambiguities, float), biases=np.array(biases))
    tree = solution.tree()
    return truth.with_datum(tree, solution.ambiguities[tree.tree_edges])
