"""The error that this package raises on purpose."""


class ImagingError(ValueError):
    """An image cannot be made as asked. The message names the cause and the remedy."""
