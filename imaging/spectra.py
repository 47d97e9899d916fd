"""Spectra as polynomials in ``x = frequency / reference - 1``. The coefficients of 1, x, x^2... are Taylor terms."""

import numpy as np

INDEPENDENT = 1e-3  # a power of x with less than this share of itself outside the lower powers cannot be measured


class SpectralBasis:
    """The polynomials that are orthonormal under the weights of some samples, as many as they can tell apart.

    The coefficients of these have equal and independent errors, which Taylor terms do not. The first is the mean flux.

    Attributes
    ----------
    polynomials : (term, term) float
        Each row holds the Taylor terms of one.
    reach : (term,) float
        The rms of the part of each power of x that the lower powers cannot imitate.
    """

    def __init__(self, offset: np.ndarray, weight: np.ndarray, most: int) -> None:
        self._offset, channel = np.unique(offset.astype(np.float64), return_inverse=True)
        self._weight = np.bincount(channel, weight) / weight.sum(dtype=np.float64)
        design = np.sqrt(self._weight)[:, None] * self._offset[:, None] ** np.arange(most)
        triangle = np.asarray(np.linalg.qr(design, mode="r"))
        reach = np.abs(np.diag(triangle))
        measurable = reach > np.maximum(INDEPENDENT * np.linalg.norm(design, axis=0)[: len(reach)], 1e-30)
        count = int(np.cumprod(measurable).sum())
        self.reach = reach[:count]
        self.polynomials = np.linalg.inv(triangle[:count, :count]).T * np.sign(np.diag(triangle))[:count, None]

    def __len__(self) -> int:
        return len(self.reach)

    def project(self, taylor: np.ndarray) -> np.ndarray:
        """The coefficients, (..., term), of spectra given by any number of Taylor terms."""
        moments = self._weight @ self._offset[:, None] ** np.arange(taylor.shape[-1] + len(self) - 1)
        hankel = moments[np.add.outer(np.arange(taylor.shape[-1]), np.arange(len(self)))]
        return taylor @ hankel @ self.polynomials.T

    def taylor(self, coefficients: np.ndarray) -> np.ndarray:
        """The Taylor terms of spectra given by their first coefficients."""
        count = coefficients.shape[-1]
        return coefficients @ self.polynomials[:count, :count]

    def worth_fitting(self, signal: float, steepness: float) -> int:
        """Count the terms that could exceed one in a spectrum of mean `signal`, if Taylor term t is `steepness`^t."""
        expected = signal * np.minimum(self.reach * steepness ** np.arange(len(self)), 1)
        return max(1, int(np.cumprod(expected > 1).sum()))


def evaluate(taylor: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Fluxes (spectrum, channel) from Taylor terms (spectrum, term)."""
    return taylor @ np.vander(offset.astype(np.float64), taylor.shape[1], increasing=True).T


def with_terms(taylor: np.ndarray, terms: int) -> np.ndarray:
    """The same spectra, padded with zeros to at least this many Taylor terms."""
    return np.pad(taylor, [(0, 0), (0, max(0, terms - taylor.shape[1]))])
