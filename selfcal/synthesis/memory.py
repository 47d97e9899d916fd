"""The memory that imaging needs, beyond the program and the data themselves."""

HELD_BYTES_PER_PIXEL = 40  # the images of a loop, and a PSF with its transform
PASSING_BYTES_PER_PIXEL = 50  # only while an image is being made: CLEAN's lattices, and the gridder's own grids
BYTES_PER_PIXEL_AND_TERM = 110  # for each further term of the components: two PSFs, residuals and their transforms
BYTES_PER_SAMPLE = 16  # of Stokes I, in the batch that one transform serves


def imaging_bytes(size: int, terms: int = 1) -> float:
    """Estimate the peak for images of `size` pixels on a side, whose components have so many spectral terms."""
    return (HELD_BYTES_PER_PIXEL + PASSING_BYTES_PER_PIXEL + BYTES_PER_PIXEL_AND_TERM * (terms - 1)) * size**2
