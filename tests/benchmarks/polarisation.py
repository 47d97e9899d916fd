"""What Stokes IQUV adds to a run, and the solve of leakages against CASA's polcal."""

import numpy as np

from tests.benchmarks.calibration import casa_steps
from tests.benchmarks.harness import Entry, ours, peer, race, show
from tests.peers import programs
from tests.scenes.arrays import Schedule, spiral
from tests.scenes.polarised import Polarised, jet
from tests.scenes.sky import Source


def leakages(folder, repeats):
    rng, casa = np.random.default_rng(5), peer(programs.casa, folder)
    for antennas, channels in ((14, 1), (27, 64)):
        windows = np.linspace(4.9e9, 5.15e9, 2 * channels).reshape(2, -1)
        scene = {"array": spiral(antennas, 1500.0), "schedule": Schedule(12, 6, 20.0, 2000), "windows": windows}
        Polarised(jet(rng), **scene).write(folder / "jet.ms", rng)
        Polarised([[Source(each)] for each in (1, 0.05, 0)], degrees=0, **scene).write(folder / "point.ms", rng)
        run = ["run", "jet.ms", "--out", "out", "--overwrite", "--stokes"]
        solve = ["solve", "point.ms", "--model", "point", "--gaintype", "D", "--out", "d.tbl", "--overwrite"]
        runs = [Entry(f"selfcal run, {stokes}", [(ours(folder), [*run, stokes])]) for stokes in ("I", "IQUV")]
        solves = [Entry("selfcal solve", [(ours(folder), solve)])]
        if casa:
            call = "polcal('point.ms', 'casa.tbl', poltype='D+QU', refant='0', preavg=300)"
            solves.append(Entry("CASA polcal", casa_steps(casa, call)))
        for entries in (runs, solves):
            race(entries, repeats)
            show(f"{antennas} antennas and {2 * channels} channels", entries)
