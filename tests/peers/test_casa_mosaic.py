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
    for name, weights in jobs.items():
        tclean(vis=data, imagename=name, datacolumn="data", gridder="mosaic", mosweight=True, imsize=size, cell=cell,
               phasecenter=centre, niter=3000, nsigma=3, nmajor=2, cyclefactor=0.5, pbcor=True, **weights)
        for kind in ("image", "image.pbcor", "pb"):
            exportfits(f"{name}.{kind}", f"{name}.{kind}.fits")
"""
WEIGHTS = {"natural": {"weighting": "natural"}, "briggs": {"weighting": "briggs", "robust": 0.5}}


def test_the_antennae_agree_with_tclean(real, casa, tmp_path):
    data = real("alma_antennae_mosaic.ms")
    for name in WEIGHTS:
        (ours,) = selfcal.image(data, out=tmp_path / name, weighting=name, threads=1).mosaics
    middle = ours.observation
    centre, cell = (
        f"J2000 {middle.right_ascension!r}rad {middle.declination!r}rad",
        f"{math.degrees(ours.grid.pixel)}deg",
    )
    casa.script(TCLEAN, data=data, jobs=WEIGHTS, size=ours.grid.size, cell=cell, centre=centre)
    for name in WEIGHTS:
        inside = fits.getdata(tmp_path / f"{name}.pb.fits") > 0.5
        for kind in ("pb", "image", "image.pbcor"):
            ours, theirs = (fits.getdata(tmp_path / f"{name}{part}{kind}.fits")[inside] for part in "/.")
            correlation, scale = np.corrcoef(ours, theirs)[0, 1], ours @ theirs / (theirs @ theirs)
            print(f"{name} {kind}: correlation {correlation:.4f}, scale {scale:.3f}")
            assert correlation > 0.95
            assert scale == pytest.approx(1, abs=0.1)
