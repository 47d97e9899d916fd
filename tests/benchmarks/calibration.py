"""Solving, applying and the loop, against CASA, QuartiCal and WSClean; growth with size; starting up."""

import shutil
from pathlib import Path

import numpy as np
from astropy.io import fits

import selfcal
from selfcal.simulate import measurement_set
from selfcal.simulate.problems import PROBLEMS
from tests.benchmarks.harness import Entry, ours, peer, python, race, show
from tests.peers import programs

_READ = """
import sys, numpy as np
from casacore.tables import table
np.empty(2**24, np.uint8)  # as selfcal.io.tables.casacore does
data = table(sys.argv[1], ack=False)
for name in ("DATA", "MODEL_DATA", "FLAG"):
    cell = data.getcell(name, 0)
    buffer = np.empty((1024, *cell.shape), cell.dtype)
    for start in range(0, data.nrows(), len(buffer)):
        count = min(len(buffer), data.nrows() - start)
        data.getcolnp(name, buffer[:count], start, count)
"""
_QUARTICAL_GAINS = """
from daskms.experimental.zarr import xds_from_zarr
gains = xds_from_zarr("quartical::G")[0].gains.values[:, 0, :, 0]
result = [gains.real, gains.imag]
"""


def make(folder, name, problem, **changes):
    return measurement_set(folder / f"{name}.ms", overwrite=True, **PROBLEMS[problem] | changes)


def error(truth, gains):
    return f"phase error {np.degrees(truth.phase_error(gains)):.3f} deg"


def table_error(truth, path):
    return error(truth, selfcal.read_gains(path).solutions[0].gain[:, 0])


def casa_steps(casa, code):
    return [(casa, ["-c", f"import casatasks; casatasks.{code}"])]


def solve(folder, repeats):
    casa, quartical = peer(programs.casa, folder), peer(programs.quartical, folder)
    for problem in ("large", "large-gentle"):
        truth = make(folder, "large", problem)
        entries = [Entry("selfcal solve", [(ours(folder), ["solve", "large.ms", "--out", "ours.tbl", "--overwrite"])])]
        entries.append(Entry("reading the columns alone", [(python(folder), ["-c", _READ, "large.ms"])]))
        if casa:
            call = "gaincal('large.ms', 'casa.tbl', solint='int', gaintype='G', calmode='p', refant='0')"
            entries.append(Entry("CASA gaincal", casa_steps(casa, call)))
        race(entries, repeats)
        summary = selfcal.read_gains(folder / "ours.tbl").summary()
        proven = f"{summary['certified']}/{summary['solutions']} proven"
        entries[0].note = f"{table_error(truth, folder / 'ours.tbl')}, {proven}"
        if casa:
            entries[2].note = table_error(truth, folder / "casa.tbl")
        if quartical:
            entries.append(_quartical(quartical, truth))
        show(f"Solve: {problem}", entries)


def _quartical(quartical, truth):
    """Timed once after one run that compiles it, since it takes minutes."""
    arguments = (
        "input_ms.path=large.ms input_ms.time_chunk=10 input_ms.select_corr=[0,3] input_model.recipe=MODEL_DATA "
        "solver.terms=[G] solver.iter_recipe=[100] G.type=phase G.time_interval=1 G.freq_interval=0 dask.threads=2 "
        "output.gain_directory=quartical output.log_directory=quartical-logs output.overwrite=True output.flags=False"
    )
    entry = Entry("QuartiCal", [(quartical, arguments.split())])
    race([entry], 1)
    real, imag = programs.Program(str(Path(quartical.path).with_name("python")), quartical.folder).script(
        _QUARTICAL_GAINS
    )
    entry.note = error(truth, np.array(real) + 1j * np.array(imag))
    return entry


def apply(folder, repeats):
    casa = peer(programs.casa, folder)
    make(folder, "large", "large")
    selfcal.solve(folder / "large.ms", out=folder / "ours.tbl", overwrite=True)

    def fresh():
        shutil.rmtree(folder / "copy.ms", ignore_errors=True)
        shutil.copytree(folder / "large.ms", folder / "copy.ms")

    for title, reset in (("into a new column", fresh), ("into an existing column", None)):
        arguments = [
            "apply",
            "copy.ms",
            "ours.tbl",
            "--data-column",
            "DATA",
            "--out-column",
            "CORRECTED_DATA",
            "--overwrite",
        ]
        entries = [Entry("selfcal apply", [(ours(folder), arguments)], reset)]
        if casa:
            call = "applycal('copy.ms', gaintable='ours.tbl', interp='nearest', calwt=False, flagbackup=False)"
            entries.append(Entry("CASA applycal", casa_steps(casa, call), reset))
        race(entries, repeats)
        show(f"Apply: large, {title}", entries)
    shutil.rmtree(folder / "copy.ms")


def loop(folder, repeats):
    casa, wsclean = peer(programs.casa, folder), peer(programs.wsclean, folder)
    truth = make(folder, "loop", "loop")

    def fresh():
        for name in ("copy.ms", "result"):
            shutil.rmtree(folder / name, ignore_errors=True)
        shutil.copytree(folder / "loop.ms", folder / "copy.ms")

    def noise(image):
        return f"residual {fits.getdata(folder / image).std() / truth.image_noise:.3f} x thermal"

    arguments = ["run", "copy.ms", "--out", "result", "--size", "512"]
    entries = [Entry("selfcal run", [(ours(folder), arguments)], fresh)]
    entries[0].run()
    entries[0].note = noise("result/residual.fits")
    if casa and wsclean:
        scale = fits.getheader(folder / "result/image.fits")["CDELT2"]
        entries.append(Entry("CASA and WSClean, 3 rounds", [(casa, ["-c", _rounds(wsclean, scale)])], fresh))
    race(entries, repeats)
    if len(entries) > 1:
        entries[1].note = noise("peer-residual.fits")
    show("Loop: 27 antennas, 240 integrations, 8 channels, 512 pixels", entries)


def _rounds(wsclean, scale):
    """One CASA process, so that it starts once, with an expert's choice of interval, gain type and depth.

    The weighting is selfcal's default. The gridder and -mgain are the fastest that still reach the noise.
    """
    common = f"-name peer -size 512 512 -scale {scale}deg -weight briggs 0.5 -niter 10000 -mgain 0.95 -quiet"
    depths = [
        "-threshold 0.02",
        "-auto-mask 5 -auto-threshold 1",
        "-auto-mask 5 -auto-threshold 1 -no-update-model-required",
    ]
    return f"""
import os, subprocess, casatasks
for depth in {depths!r}:
    casatasks.gaincal("copy.ms", "casa.tbl", solint="int", gaintype="T", calmode="p", refant="0")
    casatasks.applycal("copy.ms", gaintable="casa.tbl", interp="nearest", calwt=False, flagbackup=False)
    call = [{wsclean.path!r}, *{common!r}.split(), *depth.split(), "copy.ms"]
    subprocess.run(call, check=True, env=os.environ | {wsclean.environment!r})
"""


def growth(folder, repeats):
    """The large problem with 32 channels, so that ten times its rows still fit in the page cache."""
    sizes = {"short": 120, "long": 1200}
    for name, integrations in sizes.items():
        make(folder, name, "large", channels=32, integrations=integrations)
    calls = {
        "solve": "solve {0}.ms --out {0}.tbl --overwrite",
        "apply": "apply {0}.ms {0}.tbl",
    }
    for task, call in calls.items():
        entries = [
            Entry(f"{count} integrations", [(ours(folder), call.format(name).split())]) for name, count in sizes.items()
        ]
        race(entries, repeats)
        show(f"Growth: {task}", entries)


def start(folder, repeats):
    entries = [
        Entry("python -c 'import numpy'", [(python(folder), ["-c", "import numpy"])]),
        Entry("selfcal --help", [(ours(folder), ["--help"])]),
    ]
    race(entries, 5 * repeats)
    show("Starting", entries)
    demo = [(ours(folder, NUMBA_CACHE_DIR=str(folder / "compiled")), ["demo"])]

    def forget(*names):
        return lambda: [shutil.rmtree(folder / name, ignore_errors=True) for name in names]

    entries = [
        Entry("selfcal demo", demo, forget("selfcal-demo")),
        Entry("the same, nothing compiled yet", demo, forget("selfcal-demo", "compiled")),
    ]
    race(entries, 1)
    show("First run", entries)
