"""`image` with multiscale components and two spectral terms against WSClean, on calibrated data and one thread."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from tests.benchmarks.harness import Entry, ours, peer, race, show
from tests.conftest import DATA
from tests.peers import programs
from tests.scenes import catalogue

PROBLEMS = {"disk": (1024, 0.025), "wideband": (768, 7.4)}  # pixels, and their size in arcseconds


def compare(folder, name, size, pixel):
    rng = np.random.default_rng(1)
    (observation,) = catalogue.SCENES[name](rng, DATA / "layouts")
    path = replace(observation, gains=None).write(folder / f"{name}.ms", rng)
    call = f"--size {size} --scale {pixel}arcsec --deconvolver multiscale --terms 2 --no-outliers --threads 1"
    entries = [Entry("selfcal image", [(ours(folder), ["image", path, "--out", "ours", "--overwrite", *call.split()])])]
    residuals = ["ours/residual.fits"]
    if wsclean := peer(programs.wsclean, folder):
        call = (
            f"-j 1 -name peer -size {size} {size} -scale {pixel}asec -use-wgridder -weight briggs 0.5 -mgain 0.85 "
            "-niter 200000 -auto-mask 5 -auto-threshold 1 -multiscale -channels-out 4 -join-channels "
            "-fit-spectral-pol 2 -no-update-model-required -quiet"
        )
        entries.append(Entry("WSClean", [(wsclean, [*call.split(), path])]))
        residuals.append("peer-MFS-residual.fits")
    race(entries[:1], 1)
    for entry in entries[1:]:  # it compiles nothing, so it needs no warming up
        entry.seconds.append(entry.run())
    for entry, residual in zip(entries, residuals, strict=True):
        entry.note = f"residual {1e6 * fits.getdata(folder / residual).std():.1f} uJy/beam"
    show(f"Imaging {name} on {size} pixels", entries)


if __name__ == "__main__":
    for name, grid in PROBLEMS.items():
        with tempfile.TemporaryDirectory() as folder:
            compare(Path(folder), name, *grid)
