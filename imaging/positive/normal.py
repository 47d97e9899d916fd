"""The normal matrix of Gaussians, read from tables of the PSF in place of a sum over the samples for each pair."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from imaging.jit import REORDER, kernel
from imaging.jit.threads import in_order
from imaging.positive.transform import Gaussians, Transform, gridder

TAPS = 8  # of the B-spline that interpolates a table
ORDERS = 8  # powers of the spectral coordinate that a table has room for
FRINGE = 0.22  # of the finest fringe in a step of a table: the spline's aliases are then under 1e-7 of the PSF
WIDE_FRINGE = 1.5  # Gaussians fade so fast that fringes finer than their width over this need no finer steps
FAINT = 1e-9  # of the weight, for a sample that a table leaves out


class NormalMatrix:
    """``sum weight Re(conj(V_a) V_b)`` for any two Gaussians of unit flux within a box.

    It depends on their separation alone, but for the two widths and the power of the spectral coordinate.

    Parameters
    ----------
    coordinate : (band,) float
        The spectral coordinate, of which the transform's polynomials are polynomials.
    box : (2,) float
        The largest separations east and north, in radians.
    """

    def __init__(self, transform: Transform, weight: np.ndarray, coordinate: np.ndarray, box: np.ndarray) -> None:
        self._transform, self._weight, self._box, terms = transform, weight, box, len(transform.polynomials)
        self._powers = coordinate ** np.arange(2 * terms - 1)[:, None]
        self._taylor = np.linalg.lstsq(self._powers[:terms].T, transform.polynomials.T)[0].T
        self._tables: dict[tuple[int, int], tuple[np.ndarray, float]] = {}

    def __call__(self, sky: Gaussians) -> np.ndarray:
        """Give the upper triangle, (component, component)."""
        matrix, taylor = np.zeros((len(sky), len(sky))), sky.spectrum @ self._taylor
        edges = np.searchsorted(sky.scale, np.arange(len(self._transform.widths) + 1))

        def fill(pair: tuple[int, int]) -> None:
            if pair not in self._tables:
                self._tables[pair] = self._table(*pair)
            (table, step), (one, other) = self._tables[pair], pair
            _look_up(table, sky.position / step, taylor, *edges[[one, one + 1, other, other + 1]], matrix)

        list(in_order(fill, combinations_with_replacement(np.unique(sky.scale).tolist(), 2), self._transform.threads))
        return matrix

    def _table(self, one: int, other: int) -> tuple[np.ndarray, float]:
        """Give the spline's coefficients for separations to the east, (east, north, order), and their step."""
        transform = self._transform
        weight = self._weight * transform.taper[one] * transform.taper[other]
        used = weight > FAINT * weight.max()
        uv, weight, band = transform.uv[used], weight[used], transform.band[used]
        width = np.hypot(transform.widths[one], transform.widths[other])
        step = FRINGE / min(np.abs(uv).max(), WIDE_FRINGE / max(width, 1e-30))
        shape = 2 * (np.ceil(self._box * [0.5, 1] / step).astype(int) + TAPS)
        turns = uv * step
        values = (
            weight / np.prod(np.sinc(turns), axis=1) ** TAPS * np.exp(2j * np.pi * turns[:, 0] * (shape[0] // 2 - TAPS))
        )
        plan = gridder(turns, tuple(shape), 1e-8)
        table = np.zeros((*shape, ORDERS if len(self._powers) > ORDERS // 2 else ORDERS // 2), np.float32)
        for order, power in enumerate(self._powers):
            table[..., order] = plan.nu2u(points=values * power[band], forward=False).real
        return table, step


@kernel(fastmath=REORDER, inline="always")
def _spline(offset: float, taps: np.ndarray) -> None:
    """Give the weights of the points from 3 before to 4 after one that lies `offset` behind, by de Boor's recursion."""
    taps[0] = 1.0
    for degree in range(1, TAPS):
        carried = 0.0
        for k in range(degree):
            share = taps[k] * (1 / degree)
            taps[k] = carried + (k + 1 - offset) * share
            carried = (offset + degree - k - 1) * share
        taps[degree] = carried


@kernel(fastmath=REORDER)
def _look_up(
    table: np.ndarray,
    position: np.ndarray,
    taylor: np.ndarray,
    first_row: int,
    end_row: int,
    first_column: int,
    end_column: int,
    matrix: np.ndarray,
) -> None:
    flat, orders, terms = table.reshape(-1), table.shape[2], taylor.shape[1]
    across, along, strip = np.empty(TAPS), np.empty(TAPS), np.empty(TAPS * ORDERS)
    for row in range(first_row, end_row):
        for column in range(max(first_column, row), end_column):
            east, north = position[row, 0] - position[column, 0], position[row, 1] - position[column, 1]
            if east < 0:
                east, north = -east, -north
            east, north = east + TAPS, north + table.shape[1] // 2
            x, y = int(east), int(north)
            _spline(east - x, across)
            _spline(north - y, along)
            start, stride = np.uint64(((x - 3) * table.shape[1] + y - 3) * orders), np.uint64(table.shape[1] * orders)
            for k in range(np.uint64(TAPS * orders)):
                total = 0.0
                for tap in range(TAPS):
                    total += across[tap] * flat[start + np.uint64(tap) * stride + k]
                strip[k] = total
            value = 0.0
            for order in range(2 * terms - 1):
                total = product = 0.0
                for tap in range(TAPS):
                    total += along[tap] * strip[tap * orders + order]
                for term in range(max(0, order - terms + 1), min(order, terms - 1) + 1):
                    product += taylor[row, term] * taylor[column, order - term]
                value += total * product
            matrix[row, column] = value
