"""Stokes I images of a workspace, made with the `imaging` package.

Both `selfcal.image` and the loop use one `Imager` for each field::

    imager = Imager(workspace, ImagingOptions(size=512))
    image = imager.assess(gains, model)                      # one pass: the residual of a model
    image = imager.deepen(image, threshold=0.1 * image.peak)  # deconvolve further
    image.write(folder)                                       # image.model can now be solved against
"""

from selfcal.synthesis.image import Image
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.options import ImagingOptions

__all__ = ["Image", "ImageModel", "Imager", "ImagingOptions"]
