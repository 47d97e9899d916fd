"""A real mosaic, imaged by selfcal and by CASA's tclean with the same weights and pixels."""

import math

import numpy as np
import pytest
from astropy.io import fits

import selfcal

pytestmark = pytest.mark.peer

TCLEAN = """
    import os
    os.environ["OMP_NUM_THREADS"] = "1"
    from casatasks import exportfits, tclean
    tclean(vis=data, imagename="casa", datacolumn="data", gridder="mosaic", mosweight=True, imsize=size, cell=cell,
           phasecenter=centre, niter=3000, nsigma=3, nmajor=2, cyclefactor=0.5, pbcor=True, **options)
    for kind in ("image", "image.pbcor", "pb"):
        exportfits(f"casa.{kind}", f"casa.{kind}.fits")
"""
POINTS = {"deconvolver": "clean", "threshold": "45mJy", "mask_sigma": 0, "positivity": "off"}
"""Without a mask, to about the depth at which tclean stops."""
SCALES = {"weighting": "briggs", "robust": 0.5, "deconvolver": "multiscale", "scales": [0, 5, 10, 20]}


@pytest.mark.parametrize(
    ("ours", "theirs", "least_correlation", "tolerance"),
    [({"weighting": "natural"} | POINTS, {"weighting": "natural"}, 0.99, 0.03), ({}, SCALES, 0.95, 0.1)],
    ids=["points", "default"],
)
def test_the_antennae_agree_with_tclean(real, casa, tmp_path, ours, theirs, least_correlation, tolerance):
    data = real("alma_antennae_mosaic.ms")
    (image,) = selfcal.image(data, threads=1, **ours).mosaics
    middle, grid = image.observation, image.grid
    centre, cell = f"J2000 {middle.right_ascension!r}rad {middle.declination!r}rad", f"{math.degrees(grid.pixel)}deg"
    casa.script(TCLEAN, data=data, options=theirs, size=grid.size, cell=cell, centre=centre)
    inside = fits.getdata(tmp_path / "casa.pb.fits")[0, 0] > 0.5
    for kind, pixels in (("pb", image.primary_beam), ("image", image.restored), ("image.pbcor", image.pbcor)):
        one, other = pixels[inside], fits.getdata(tmp_path / f"casa.{kind}.fits")[0, 0][inside]
        correlation, scale = np.corrcoef(one, other)[0, 1], one @ other / (other @ other)
        print(f"{kind}: correlation {correlation:.3f}, scale {scale:.3f}")
        assert correlation > least_correlation
        assert scale == pytest.approx(1, abs=tolerance)
