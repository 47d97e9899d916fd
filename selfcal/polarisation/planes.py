"""Images of Q, U and V: the fit's polarised sky, and a deconvolution of what that leaves."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

import imaging
from selfcal import feeds
from selfcal.polarisation.averages import as_matrices, complete
from selfcal.polarisation.solving import Solved
from selfcal.synthesis import Image, ImageModel
from selfcal.synthesis.errors import error_map
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.polarised import Polarisation
from selfcal.visibilities import Chunk

DRAWS = 16  # of the fractions' errors
MEAN_DRAWS = 2  # further ones that are imaged, for errors that differ from part to part
_NOT_ZERO = np.complex64(1e-30)  # zero would count as flagged


@dataclass(frozen=True, eq=False)
class _OneStokes:
    """Corrects a chunk, and gives Q, U or V of it in the place of Stokes I."""

    correct: Callable[[Chunk], Chunk]
    index: int

    def __call__(self, chunk: Chunk) -> Chunk:
        weight = complete(chunk := self.correct(chunk))[..., None]
        known = np.where(weight > 0, chunk.data, 0)
        values = feeds.stokes(as_matrices(known, chunk.correlations), feeds.kind_of(chunk.correlations))
        data = np.ascontiguousarray(values[..., self.index, None]) + _NOT_ZERO
        return replace(chunk, correlations=("I",), data=data, flag=weight == 0, weight=weight, model=None)


@dataclass(frozen=True, eq=False)
class _Subtracting:
    """Takes each window's model out of its chunks."""

    models: dict[int, ImageModel]

    def __call__(self, chunk: Chunk) -> Chunk:
        if (model := self.models.get(chunk.window)) is None:
            return chunk
        rest = chunk.data - model.predict(chunk.rows.uvw, chunk.frequency, model.field)[..., None]
        return replace(chunk, data=np.where(rest == 0, _NOT_ZERO, rest))


def turned(fractions: np.ndarray, angle: float) -> np.ndarray:
    """Turn the linear polarisation of (..., 3, part) fractions by some radians."""
    cosine, sine = np.cos(2 * angle), np.sin(2 * angle)
    return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]) @ fractions


def mean_fractions(solved: Solved, of_groups: list[np.ndarray]) -> np.ndarray:
    """Average the (3, part) fractions of the model's parts, or else of the whole sky, over the groups of windows."""
    own = [each[:, : len(solved.parts)] if solved.parts else each.mean(axis=1, keepdims=True) for each in of_groups]
    return np.average(own, axis=0, weights=[group.data.weight.sum() for group in solved.fit.groups])


def drawn_errors(solved: Solved) -> np.ndarray:
    """Draw errors of the mean fractions, (draw, 3, part)."""
    rng = np.random.default_rng(0)
    return np.array([mean_fractions(solved, solved.fit.drawn_errors(rng)) for _ in range(DRAWS)])


def with_planes(
    image: Image,
    imager: Imager,
    solved: Solved,
    correct: Callable[[Chunk], Chunk],
    angle: float,
    keep: Callable[..., object],
) -> Image:
    """Add Q, U and V to an image. `correct` takes the data to the sky's frame, which is `angle` from the fit's.

    `keep` is given each Stokes parameter's workspace, to hold its data.
    """
    parts, grid, beam, planes = solved.parts, image.grid, image.beam, []
    mean = turned(mean_fractions(solved, [each.fractions for each in solved.fit.groups]), angle)
    errors, signed = turned(drawn_errors(solved), angle), _signed(imager)
    imager.workspace.forget()
    for index in range(3):
        signed.workspace = imager.workspace.with_cross_hands(_OneStokes(correct, index))
        if parts:
            own = {group: parts.scaled(turned(each.fractions, angle)[index]) for group, each in solved.groups.items()}
            models = {window: own[group] for window, group in solved.cells.group.items() if group in own}
            signed.workspace.subtract(_Subtracting(models))
        keep(signed.workspace, imager.workspace.average)
        signed.adapt(imager.most_terms)
        rest = signed.deepen(signed.assess())
        model = rest.model.pixels + (parts.scaled(mean[index]).pixels if parts else 0)
        error = error_map(grid, beam, rest.residual, rest.rms)
        error = np.sqrt(sum(_variances(image, solved, errors[:, index]), error**2))
        planes.append([imaging.restore(grid, model, beam, rest.residual), error, rest.residual, model])
    error = error_map(grid, beam, image.residual, image.rms) if image.error is None else image.error
    return replace(
        image, error=error, polarisation=Polarisation.of(list(zip(*planes, strict=True)), image.restored, error)
    )


def _variances(image: Image, solved: Solved, errors: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the variance of one plane from (draw, part) errors: of the fraction that all parts share, and the rest."""
    parts = solved.parts
    shared = np.average(errors, axis=1, weights=np.abs(parts.flux) + 1e-300 if parts else None)
    yield np.mean(shared**2) * np.square(image.restored - image.residual)
    for each in (errors - shared[:, None])[:MEAN_DRAWS] if parts else ():
        assert parts
        yield np.square(imaging.restore(image.grid, parts.scaled(each).pixels, image.beam)) / MEAN_DRAWS


def _signed(imager: Imager) -> Imager:
    """Give an imager with the same grid and weights, whose CLEAN takes flux of either sign."""
    signed, options = copy.copy(imager), imager.options
    method = "clean" if options.deconvolver == "clean" else "multiscale"
    signed.options = replace(options, deconvolver=method, resolution=None, fit_sources=False, outliers=False)
    signed._responses, signed._data = dict(imager._responses), None
    signed.allow_negative_sources()
    return signed
