"""Make the problems, run selfcal and its peers in turn, and print the comparison: `python -m tests.benchmarks`."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import calibration, cubes, polarisation, real_size

PROCESSES = {name: getattr(real_size, name) for name in ("large", "streamed", "snapshot")}
PROCESSES |= {name: getattr(calibration, name) for name in ("solve", "apply", "loop", "growth", "start")}
PROCESSES["leakages"] = polarisation.leakages
PROCESSES["cubes"] = cubes.cubes
MODULES = ("intervals", "cluster", "ambiguity", "network", "scenes", "imager")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join([*PROCESSES, *MODULES])}; all by default")
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--scratch", help="where to make the data, which take up to 10 GB")
options = parser.parse_args()
if unknown := set(options.names) - {*PROCESSES, *MODULES}:
    parser.error(f"no benchmark is called {unknown.pop()}")

for name in options.names or [*PROCESSES, *MODULES]:
    if name in MODULES:
        subprocess.run([sys.executable, "-m", f"tests.benchmarks.{name}"], check=True)
    else:
        with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
            PROCESSES[name](Path(folder).absolute(), options.repeats)
