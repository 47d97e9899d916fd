"""Major cycles: the exact residual replaces the approximate one of the minor cycles (Schwab 1984, AJ 89, 1076)."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from imaging.clean import Clean
from imaging.errors import ImagingError
from imaging.noise import robust_rms
from imaging.nonnegative import NonNegativeFit
from imaging.response import Response
from imaging.settings import Deconvolution

UNKNOWN_PSF_ERROR = 0.03
SAFETY = 3.0  # the PSF's error is measured on some components and trusted for others
DEEPEST, SHALLOWEST = 0.003, 0.6  # the share of its peak that one major cycle leaves
NEGLIGIBLE = 0.5  # of the rms: the largest error left in a residual that was not made from the visibilities
DIVERGENCE = 1.4  # a cycle that raises the residual's power this much is undone, and tried again less deeply

log = logging.getLogger("imaging")


@dataclass(frozen=True, eq=False)
class Deconvolved:
    """The outcome of `deconvolve`.

    Attributes
    ----------
    model, residual : (size, size) float32
        In Jy/pixel and Jy/beam; (2, size, size) with a spectral slope.
    mask : (size, size) bool
        Where flux was allowed.
    rms : float
        Robust rms of the residual.
    converged : bool
        Whether the threshold was reached, not a limit on the work.
    iterations, major_cycles : int
    psf_error : float
        The largest error of a convolution with the PSF, as a share of its peak, as last measured.
    """

    model: np.ndarray
    residual: np.ndarray
    mask: np.ndarray
    rms: float
    converged: bool
    iterations: int
    major_cycles: int
    psf_error: float


def deconvolve(
    psf: np.ndarray | Response,
    residual: Callable[[np.ndarray], np.ndarray],
    settings: Deconvolution | None = None,
    *,
    start: np.ndarray | None = None,
    start_residual: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    psf_error: float = UNKNOWN_PSF_ERROR,
) -> Deconvolved:
    """Find a model of the sky.

    Each call of `residual` is a pass over the data, so there are as few as the PSF allows. Each one measures how well
    convolution with the PSF foretold it; that sets the depth of the next cycle, and whether the last needs a pass.

    Parameters
    ----------
    psf : (2 size, 2 size) float or Response
    residual : callable
        Takes a model in Jy/pixel and returns the dirty image of the data minus that model, in Jy/beam. Both are
        (size, size), or (2, size, size) with a spectral slope: see `Response`.
    start : array, optional
        The model to begin from. Its flux can be taken away as well as added to.
    start_residual : array, optional
        ``residual(start)``, if it is at hand.
    mask : (size, size) bool, optional
        Flux is added only here. The automatic mask works inside it.
    psf_error : float
        From an earlier result with the same PSF. Zero promises that the response is exactly a convolution.
    """
    response = psf if isinstance(psf, Response) else Response(psf)
    settings = settings or Deconvolution()
    plane = (response.size, response.size)
    planes = (response.terms, *plane)
    shape = planes if response.terms > 1 else plane
    model = np.zeros(planes, np.float32) if start is None else _checked("start model", start, shape).reshape(planes)
    allowed = np.ones(plane, bool) if mask is None else _checked("mask", mask, plane) != 0
    if not allowed.any():
        raise ImagingError("the mask leaves no pixel of the image: check its position and size")

    def exact(image: np.ndarray | None) -> np.ndarray:
        image = residual(model.reshape(shape)) if image is None else image
        return _checked("residual image", image, shape).reshape(planes)

    current = exact(start_residual)
    solver = _solver(response, settings, model, allowed, current)
    converged, cycles = False, 0
    while not converged and cycles < settings.max_major_cycles and solver.iterations < settings.max_iterations:
        foretold, iterations = current.copy(), solver.iterations
        depth = float(np.clip(SAFETY * psf_error, DEEPEST, SHALLOWEST))
        converged = solver.reduce(foretold, depth)
        if solver.iterations == iterations:
            break
        previous, model = model, solver.model
        change = max(float(np.abs(foretold[0] - current[0]).max()), float(np.finfo(np.float32).tiny))
        tolerance = NEGLIGIBLE * robust_rms(foretold[0])
        if converged and SAFETY * psf_error * change < tolerance:
            current = foretold
            break
        actual = exact(None)
        error = float(np.abs(actual[0] - foretold[0]).max())
        psf_error, cycles = float(error / change), cycles + 1
        log.debug("major cycle %d: %d iterations, PSF error %.1e", cycles, solver.iterations, psf_error)
        if _power(actual) <= DIVERGENCE * max(_power(current), _power(foretold)):
            current, converged = actual, converged and error < tolerance
            continue
        model, converged = previous, False
        solver = _solver(response, settings, model, allowed, current)
        solver.iterations, psf_error = iterations, max(psf_error, depth)
        if depth == SHALLOWEST or settings.method == "nonnegative":
            log.warning("The deconvolution began to diverge and was stopped. Try smaller pixels, or a mask.")
            break
    return Deconvolved(
        model=model.reshape(shape),
        residual=current.reshape(shape),
        mask=solver.mask,
        rms=robust_rms(current[0]),
        converged=converged,
        iterations=solver.iterations,
        major_cycles=cycles,
        psf_error=psf_error,
    )


def _solver(
    response: Response, settings: Deconvolution, model: np.ndarray, allowed: np.ndarray, residual: np.ndarray
) -> Clean | NonNegativeFit:
    if settings.method == "nonnegative":
        return NonNegativeFit(response, settings, model, allowed, residual)
    return Clean(response, settings, model, allowed)


def _power(residual: np.ndarray) -> float:
    return float(np.square(residual[0], dtype=np.float64).sum())


def _checked(name: str, image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    image = np.array(image, np.float32, order="C")
    if image.shape != shape:
        raise ImagingError(f"the {name} has shape {image.shape}, but this PSF needs {shape}")
    if not np.isfinite(image).all():
        raise ImagingError(f"the {name} holds NaN or infinite pixels: set them to zero")
    return image
