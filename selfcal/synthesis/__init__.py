"""Stokes I images of a workspace, made with the `imaging` package.

`selfcal.image` and the loop both use one `imager.Imager` for each field. Its results are public, and it is not.
"""

from selfcal.synthesis.image import Image
from selfcal.synthesis.model import ImageModel

__all__ = ["Image", "ImageModel"]
