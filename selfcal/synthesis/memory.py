"""The memory that imaging needs, beyond the program and the data themselves."""

BYTES_PER_PIXEL = 100  # the images of a loop, a PSF and its transform, CLEAN's lattices and the gridder's own grids
BYTES_PER_PIXEL_AND_TERM = 110  # for each further term of the components: two PSFs, residuals and their transforms
BYTES_PER_SAMPLE = 32  # of Stokes I, for data in memory: calibrated and weighted, a copy to grid, and a prediction


def imaging_bytes(size: int, terms: int = 1, samples: int = 0) -> float:
    """Estimate the peak for images of `size` pixels on a side, and so many `samples` of Stokes I held in memory."""
    return (BYTES_PER_PIXEL + BYTES_PER_PIXEL_AND_TERM * (terms - 1)) * size**2 + BYTES_PER_SAMPLE * samples
