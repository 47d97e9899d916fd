"""Let WSClean make the models, while selfcal solves, chooses the intervals and tests each round.

python examples/wsclean_imager.py data.ms --out result --size 512
"""

import argparse
import math
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import selfcal


class WSClean:
    """An `imager` for `selfcal.run`. It works on copies of the sets, in `scratch`."""

    def __init__(self, scratch, program="wsclean"):
        self.scratch, self.program = Path(scratch), program

    def __call__(self, request):
        copies = [self.scratch / f"{number}.ms" for number in range(len(request.paths))]
        for path, copy in zip(request.paths, copies, strict=True):
            if not copy.exists():
                shutil.copytree(path, copy)
        if request.gains is None:
            column = request.column
            for copy in copies:
                selfcal.restore(copy)  # the flags and weights of an earlier round
        else:
            column = "ROUND_DATA"
            selfcal.apply(copies, request.gains, data_column=request.column, out_column=column)
        options = [
            *("-name", self.scratch / "round", "-temp-dir", self.scratch),
            *("-data-column", column, "-field", request.field_index),
            *("-size", request.size, request.size, "-scale", f"{math.degrees(request.pixel)}deg"),
            *("-weight", "briggs", 0.5, "-niter", 100_000, "-mgain", 0.9),
            *("-threshold", request.threshold, "-auto-mask", 5, "-auto-threshold", 1),
            *("-no-update-model-required", "-quiet"),
        ]
        call = [self.program, *map(str, options), *map(str, copies)]
        subprocess.run(call, check=True, stdout=subprocess.DEVNULL, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
        return self.scratch / "round-model.fits"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, nargs="+", help="Measurement Sets of one target")
    parser.add_argument("--out", type=Path, default=Path("result"))
    parser.add_argument("--size", type=int, help="pixels on a side")
    parser.add_argument("--wsclean", default="wsclean", help="the program, if it is not on PATH")
    arguments = parser.parse_args()
    if not shutil.which(arguments.wsclean):
        raise SystemExit(f"Error: {arguments.wsclean} was not found. Install WSClean, or give its path with --wsclean.")
    with tempfile.TemporaryDirectory() as scratch:
        try:
            imager = WSClean(scratch, arguments.wsclean)
            result = selfcal.run(arguments.data, arguments.out, imager=imager, size=arguments.size)
        except selfcal.SelfcalError as error:
            raise SystemExit(f"Error: {error}") from error
    print(result.summary["outcome"])


if __name__ == "__main__":
    main()
