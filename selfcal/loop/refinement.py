"""Correcting a model in coarse sectors of the uv plane, jointly with the gains.

Some patterns of gains mimic a change of the sky: a phase that grows with an antenna's distance from the centre, or the
flux scale or position of one night against another. Imaging and solving in turn shed these by a few percent a round.
Here the model gets a free complex factor in each sector, and one Gauss-Newton step fits factors and gains together, so
the gains are decided by baselines of different antennas that measure nearly the same point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from selfcal.gains.amplitudes import Incidence
from selfcal.gains.chain import fit_chain
from selfcal.gains.slopes.basis import parameters, whole_phase
from selfcal.gains.terms import Chain, Term
from selfcal.loop.policy import POLICY
from selfcal.loop.summed import SummedData
from selfcal.synthesis import ImageModel
from selfcal.visibilities import SPEED_OF_LIGHT, Field

_MOST_CELLS = 400_000


@dataclass(frozen=True, eq=False)
class Sectors:
    """Rings that hold equal numbers of cells, each cut into equal angles. A point and its mirror share a sector."""

    radii: np.ndarray
    angles: int

    def __len__(self) -> int:
        return (len(self.radii) + 1) * self.angles

    def locate(self, uvw: np.ndarray, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the sector of each (row, channel), and whether each row is in the mirrored half of the plane."""
        u, v = np.nan_to_num(uvw[:, :2], posinf=0, neginf=0).T
        turn = np.floor(np.arctan2(u, v) / np.pi * self.angles).astype(np.int64) % (2 * self.angles)
        ring = np.searchsorted(self.radii, np.outer(np.hypot(u, v), frequency / SPEED_OF_LIGHT))
        return ring * self.angles + (turn % self.angles)[:, None], turn >= self.angles


@dataclass(frozen=True, eq=False)
class RefinedModel:
    """A model times a factor in each sector."""

    model: ImageModel
    sectors: Sectors
    factors: np.ndarray

    _thread_safe: ClassVar[bool] = True

    @property
    def parameters(self) -> int:
        return self.model.parameters

    def predict(self, uvw: np.ndarray, frequency: np.ndarray, field: Field) -> np.ndarray:
        sector, mirrored = self.sectors.locate(uvw, frequency)
        both = np.concatenate([self.factors, self.factors.conj()])
        return self.model.predict(uvw, frequency, field) * both[sector + len(self.factors) * mirrored[:, None]]


def refine(data: SummedData, chain: Chain, uvw: np.ndarray) -> RefinedModel | None:
    """Fit the factors beside the phases of a chain, and its amplitudes if it has any. None if the data are too few.

    `uvw` is that of the sums, (interval, baseline, 3).
    """
    cells, graph, phase = data.cells, data.cells.graph, chain.find("phase")
    if phase is None or not isinstance(data.model, ImageModel) or np.ptp(cells.timeline.field):
        return None
    if len(graph.antenna1) < POLICY.fewest_sectors * POLICY.baselines_per_sector:
        return None
    solution = fit_chain(chain, replace(data.sample, rivals=False))
    thinned = slice(None, None, 1 + data.sums.count[:, :, 0].size // _MOST_CELLS)
    sums, uvw = data.sums[thinned], uvw[thinned]
    product = solution.evaluate(sums.intervals).products(graph)
    aligned, power = (
        each.sum(axis=2) for each in (sums.coherence * product.conj(), sums.model_power * abs(product) ** 2)
    )
    if (scale := aligned.real.sum() / max(power.sum(), np.finfo(float).tiny)) <= 0:
        return None
    pull, weight = scale * (aligned - scale * power), scale**2 * power
    judged = np.broadcast_to(product != 0, sums.count.shape)
    noise = max(sums.data_power[judged].sum() - weight.sum(), 1e-12 * weight.sum()) / (2 * sums.count[judged].sum())

    baselines = np.count_nonzero(weight.any(axis=(0, 1)))
    count = min(
        POLICY.most_sectors, baselines / POLICY.baselines_per_sector, weight.sum() / noise / POLICY.sector_snr**2
    )
    if count < POLICY.fewest_sectors:
        return None
    angles, centres = round(math.sqrt(count / POLICY.rings_per_angle)), cells.layout.bands.centre
    radius = np.hypot(uvw[..., 0], uvw[..., 1])[:, None] * centres[:, None] / SPEED_OF_LIGHT
    sectors = Sectors(np.quantile(radius[weight > 0], np.linspace(0, 1, int(count // angles) + 1)[1:-1]), angles)
    sector, mirrored = sectors.locate(uvw.reshape(-1, 3), centres)
    sector = sector.reshape(len(uvw), -1, len(centres)).swapaxes(1, 2)
    side = np.where(mirrored, -1.0, 1.0).reshape(len(uvw), 1, -1)

    def intervals(term: Term) -> np.ndarray:
        return np.unique(cells.interval_of(cells.layout_of(term))[sums.intervals], return_inverse=True)[1]

    phases = _Cells(
        intervals(phase), sector, side, _spectrum(chain, centres)[:, None], weight / noise, pull.imag / noise
    )
    logarithm = 1j * phases.factors(graph, -1, len(sectors))
    if amplitude := chain.find("amplitude"):
        amplitudes = _Cells(intervals(amplitude), sector, 1, 1, weight / noise, pull.real / noise)
        logarithm += amplitudes.factors(graph, 1, len(sectors))
    return RefinedModel(data.model, sectors, np.exp(logarithm).astype(np.complex64))


def _spectrum(chain: Chain, frequency: np.ndarray) -> np.ndarray:
    """Give how the chain's phases scale with frequency, about 1."""
    pure = [term.kind for term in chain.terms if term.kind.startswith("pure")]
    values = whole_phase(parameters(pure[0])[0], frequency) if pure else np.ones(len(frequency))
    return values / values.mean()


@dataclass(frozen=True, eq=False)
class _Cells:
    """Linear least squares of ``pull / weight = spectrum (x[interval, i] + sign x[interval, j]) + side f[sector]``.

    The arrays broadcast to (time, band, baseline), but `interval` is (time,).
    """

    interval: np.ndarray
    sector: np.ndarray
    side: np.ndarray | int
    spectrum: np.ndarray | int
    weight: np.ndarray
    pull: np.ndarray

    def factors(self, graph: Incidence, sign: int, sectors: int) -> np.ndarray:
        """Give f, eliminating the x of one interval at a time. A weak prior holds what the data cannot tell."""
        prior, antennas = POLICY.amplitude_prior**-2, graph.antennas
        signed, sector = self.weight * self.side * self.spectrum, self.sector.ravel()
        normal = np.diag(np.bincount(sector, self.weight.ravel(), sectors) + prior)
        right = np.bincount(sector, (self.pull * self.side).ravel(), sectors)
        for own in (self.interval == each for each in range(self.interval.max() + 1)):
            weight = (self.weight[own] * self.spectrum**2).sum(axis=(0, 1))
            pull = (self.pull[own] * self.spectrum).sum(axis=(0, 1))
            gains = np.zeros((antennas, antennas))
            gains[graph.antenna1, graph.antenna2] = sign * weight
            gains += gains.T + np.diag(graph.total(weight[None])[0] + prior)
            cross, slope = np.zeros(antennas * sectors), np.zeros(antennas)
            for ends, factor in (graph.antenna1, 1), (graph.antenna2, sign):
                cross += factor * np.bincount(
                    (ends * sectors + self.sector[own]).ravel(), signed[own].ravel(), len(cross)
                )
                slope += factor * np.bincount(ends, pull, antennas)
            coupling = cross.reshape(antennas, sectors)
            solved = np.linalg.solve(gains, np.column_stack([coupling, slope]))
            normal -= coupling.T @ solved[:, :-1]
            right -= coupling.T @ solved[:, -1]
        return np.linalg.solve(normal, right)
