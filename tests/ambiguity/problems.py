"""Seeded covariances of double-differenced GNSS ambiguities."""

import numpy as np

WAVELENGTHS = 299792458 / np.array([1575.42e6, 1227.60e6, 1176.45e6])
#: Dimension -> satellites, frequencies, baselines.
LAYOUTS = {12: (7, 2, 1), 40: (21, 2, 1), 100: (26, 2, 2), 168: (29, 3, 2), 2000: (26, 2, 40)}


def gnss_covariance(rng, satellites, frequencies, baselines=1, *, code=0.3, phase=0.003, ionosphere=0.01):
    """One epoch of code and phase on baselines from one base station. Standard deviations are in metres at zenith.

    Each baseline has an unknown position and zenith delay, and ionospheric delays that are only known a priori.
    The code alone determines them; each ambiguity is then its phase less the range that they predict.
    """
    wavelengths = WAVELENGTHS[:frequencies]
    dispersion = (wavelengths / wavelengths[0]) ** 2
    elevation = np.sort(np.arcsin(rng.uniform(np.sin(np.radians(10)), 1, satellites)))[::-1]
    azimuth = rng.uniform(0, 2 * np.pi, satellites)
    up, across = np.sin(elevation), np.cos(elevation)
    difference = np.hstack([-np.ones((satellites - 1, 1)), np.eye(satellites - 1)])
    geometry = difference @ np.column_stack([across * np.sin(azimuth), across * np.cos(azimuth), up, 1 / up])
    cofactor = difference / up @ difference.T
    weight, identity = np.linalg.inv(cofactor), np.eye(satellites - 1)
    code_design = np.vstack([np.hstack([geometry, mu * identity]) for mu in dispersion])
    phase_design = np.vstack([np.hstack([geometry, -mu * identity]) for mu in dispersion])
    normal = code_design.T @ np.kron(np.eye(frequencies), weight / code**2) @ code_design
    normal[4:, 4:] += weight / ionosphere**2
    metres = phase_design @ np.linalg.solve(normal, phase_design.T) + np.kron(np.eye(frequencies), phase**2 * cofactor)
    scale = np.repeat(wavelengths, satellites - 1)
    covariance = np.kron(np.eye(baselines) + 1, metres / np.outer(scale, scale))
    return (covariance + covariance.T) / 2


def draw(rng, covariance, spread=1000):
    """A float solution and the integers that it estimates."""
    truth = rng.integers(-spread, spread, len(covariance))
    return truth + np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance)), truth
