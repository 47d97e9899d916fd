"""A cube of 128 channels against WSClean's, and one of ten times as many."""

import numpy as np
from astropy.io import fits

from tests.benchmarks.harness import Entry, ours, peer, race, show
from tests.peers import programs
from tests.scenes.arrays import Schedule, spiral
from tests.scenes.observation import Observation
from tests.scenes.sky import Source

SIZE, SCALE, BAND, CHANNEL_RMS = 256, 3, 12.8e6, 1e-3


def cubes(folder, repeats):
    """There is no continuum, which WSClean would need taken out first. A line fills a third of the band."""
    entries = []
    for channels in (128, 1280):
        windows = 1.4e9 + BAND * np.arange(channels)[None] / channels
        sky = [Source(0.2, 40, -70, line=(1.405e9, 1e6)), Source(0.3, -90, 30, fwhm=25, line=(1.407e9, 1.5e6))]
        scene = Observation(
            spiral(27, 1800.0), 40, Schedule(8, 4, 20.0, 1500), windows, sky, CHANNEL_RMS / channels**0.5
        )
        scene.write(folder / f"{channels}.ms", np.random.default_rng(3))
        call = f"image {channels}.ms --out {channels} --cube --size {SIZE} --scale {SCALE}arcsec --threads 1"
        call += " --memory 200MB --primary-beam none --overwrite --lines 0:1.4032~1.4096GHz"
        entries.append(Entry(f"selfcal, {channels} channels", [(ours(folder), call.split())]))
    if wsclean := peer(programs.wsclean, folder):
        call = f"-j 1 -name peer -size {SIZE} {SIZE} -scale {SCALE}asec -use-wgridder -weight briggs 0.5 -mgain 0.95"
        call += " -niter 200000 -auto-mask 5 -auto-threshold 1 -channels-out 128 -no-update-model-required -no-dirty"
        entries.append(Entry("WSClean, 128 channels", [(wsclean, [*call.split(), "-quiet", "128.ms"])]))
    race(entries, repeats)
    planes = [fits.getdata(folder / name / "cube.fits")[0] for name in ("128", "1280")]
    planes += [np.array([fits.getdata(each)[0, 0] for each in folder.glob("peer-0*-image.fits")])] if wsclean else []
    for entry, cube in zip(entries, planes, strict=True):
        rms = cube[:, -SIZE // 3 :].std(axis=(1, 2)) / CHANNEL_RMS  # north of both sources
        entry.note = f"rms {np.median(rms):.2f} times thermal, and at most {rms.max():.2f}"
    show(f"Cubes of {SIZE} pixels, on one thread", entries)
