"""The VLA's HI observation of NGC 5921, which comes with CASA, against CASA's own cube."""

import numpy as np
import pytest
from astropy.io import fits

import selfcal
from tests.peers import programs

pytestmark = pytest.mark.study

CALIBRATE_AND_IMAGE = """
import casadata, casatools
from casatasks import *
importuvfits(casadata.datapath + '/demo/NGC5921.fits', 'raw.ms')
flagdata('raw.ms', autocorr=True, flagbackup=False)
setjy('raw.ms', field='0', standard='Perley-Taylor 99', usescratch=True)
bandpass('raw.ms', 'b.tbl', field='0', solint='inf', combine='scan', refant='15')
gaincal('raw.ms', 'g.tbl', field='0,1', spw='0:6~56', solint='inf', refant='15', minsnr=1, gaintable=['b.tbl'])
fluxscale('raw.ms', 'g.tbl', 'f.tbl', reference='0', transfer='1')
applycal('raw.ms', field='2', gaintable=['f.tbl', 'b.tbl'], gainfield=['1', '0'], interp=['linear', 'nearest'])
split('raw.ms', 'target.ms', field='2')
uvcontsub('target.ms', 'line.ms', fitspec='0:4~6;50~59', fitorder=0)
tclean('line.ms', imagename='casa', specmode='cube', start=5, nchan=46, imsize=256, cell='15arcsec', niter=6000,
       weighting='briggs', robust=0.5, threshold='8mJy', restfreq='1420.405752MHz', restoringbeam='common',
       outframe='LSRK', pblimit=-0.01)
exportfits('casa.image', 'casa.fits')
"""
VELOCITIES = """
import casatools
image, result = casatools.image(), []
for name in names:
    image.open(name)
    system = image.coordsys()
    axis = system.findaxisbyname('spectral')
    hertz = [system.toworld([plane * (each == axis) for each in range(4)])['numeric'][axis] for plane in range(46)]
    result.append([system.referencecode('spectral')[0], system.frequencytovelocity(hertz)])
"""


def test_peak_rms_and_velocities_are_casas(tmp_path):
    casa = programs.casa(tmp_path)
    casa.script(CALIBRATE_AND_IMAGE)
    options = {"spw": "0:4~59", "lines": "0:7~49", "cube_channels": "0:5~50", "rest_frequency": "1420.405752MHz"}
    selfcal.image(tmp_path / "target.ms", out=tmp_path, cube=True, size=256, scale="15arcsec", threads=1, **options)
    ours, theirs = (fits.getdata(tmp_path / name).squeeze() for name in ("cube.fits", "casa.fits"))
    (frame, velocity), (_, expected) = casa.script(VELOCITIES, names=["cube.fits", "casa.image"])
    print(ours.max(), theirs.max(), ours.std(), theirs.std(), np.abs(np.subtract(velocity, expected)).max())
    assert frame == "LSRK"
    np.testing.assert_allclose(velocity, expected, atol=0.1)
    assert ours.max() == pytest.approx(theirs.max(), rel=0.05)
    assert ours.std() == pytest.approx(theirs.std(), rel=0.05)
