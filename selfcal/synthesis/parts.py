"""What a model is made of: CLEAN's components, and sources that were fitted to the visibilities."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, field, replace

import numpy as np

import imaging
from imaging.components import CleanComponents
from imaging.sources import Sources
from imaging.spectra import evaluate

_OF_COMPONENTS = ("pixel", "width", "flux")
_OF_SOURCES = ("position", "covariance", "flux", "terms")


@dataclass(frozen=True, eq=False)
class Parts:
    """A sky, and how far the search for it has got.

    Attributes
    ----------
    spectrum : (term,) float
        Taylor terms that multiply the components' own. Those too faint to show a spectrum get that of the sources.
    positive : bool
        Whether the components add up to no negative pixel, but for rounding.
    beam, noise, depth
        The beam, the rms and the threshold in Jy/beam with which the sources were last fitted.
    searched : float
        Sources beyond the image have been looked for down to this many Jy/beam.
    """

    components: CleanComponents
    sources: Sources = field(default_factory=Sources)
    spectrum: np.ndarray = field(default_factory=lambda: np.ones(1))
    positive: bool = False
    beam: imaging.Beam = field(default_factory=lambda: imaging.Beam(1.0, 1.0))
    noise: float = 0.0
    depth: float = 0.0
    searched: float = math.inf

    @property
    def component_flux(self) -> np.ndarray:
        """The Taylor terms of the components, (component, term), with the common spectrum in them."""
        flux = self.components.flux
        return flux * self.spectrum if flux.shape[1] == 1 else flux

    @property
    def share_in_components(self) -> float:
        """The share of all the flux, taken without its sign, that is not in the sources."""
        own, fitted = (float(np.abs(each.flux[:, 0]).sum()) for each in (self.components, self.sources))
        return own / (own + fitted) if fitted else 1.0

    @property
    def terms(self) -> int:
        """Spectral terms up to the last that is not zero."""
        used = [np.flatnonzero(flux.any(axis=0)) for flux in (self.component_flux, self.sources.flux)]
        return int(np.concatenate(used).max(initial=0)) + 1

    def plane(self, grid: imaging.Grid, term: int) -> np.ndarray:
        image = self.components.with_flux(self.component_flux).plane(term)
        if self.positive and term == 0:
            np.maximum(image, 0, out=image)
        self.sources.draw(image, grid, term)
        return image

    def predict(
        self, grid: imaging.Grid, uvw: np.ndarray, frequency: np.ndarray, offset: np.ndarray, threads: int
    ) -> np.ndarray:
        if len(self.sources) and len(uvw) and not len(self.components):
            return self.sources.predict(uvw, frequency, offset, threads=threads)
        vis = self.components.predict(grid, uvw, frequency, offset, threads=threads)
        if self.components.flux.shape[1] == 1 and len(self.spectrum) > 1:
            vis *= evaluate(self.spectrum[None], offset).astype(np.float32)
        if len(self.sources) and len(uvw):
            vis += self.sources.predict(uvw, frequency, offset, threads=threads)
        return vis

    def scaled(self, factor: float) -> Parts:
        components = self.components.with_flux(self.components.flux * factor)
        sources = replace(self.sources, flux=self.sources.flux * factor)
        return replace(self, components=components, sources=sources, positive=self.positive and factor > 0)

    def widened(self, size: int) -> Parts:
        """Give the same sky on a grid of more pixels, with as much known of what lies beyond it."""
        east, north = self.components.offsets.T
        components = replace(self.components, size=size, pixel=(size // 2 + north) * size + size // 2 - east)
        return replace(self, components=components)

    def to_arrays(self) -> dict[str, np.ndarray]:
        numbers = [self.positive, self.noise, self.depth, self.searched, *astuple(self.beam)]
        return {
            **{f"component_{name}": getattr(self.components, name) for name in _OF_COMPONENTS},
            **{f"source_{name}": getattr(self.sources, name) for name in _OF_SOURCES},
            "spectrum": self.spectrum,
            "numbers": np.array(numbers, np.float64),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], size: int) -> Parts:
        positive, noise, depth, searched, *beam = arrays["numbers"].tolist()
        components = CleanComponents(size, *(arrays[f"component_{name}"] for name in _OF_COMPONENTS))
        sources = Sources(*(arrays[f"source_{name}"] for name in _OF_SOURCES))
        return cls(components, sources, arrays["spectrum"], bool(positive), imaging.Beam(*beam), noise, depth, searched)
