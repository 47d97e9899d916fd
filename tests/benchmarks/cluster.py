"""One worker of one thread against two, on two sets: `python -m tests.benchmarks.cluster [INTEGRATIONS]`."""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import selfcal
from selfcal.simulate import measurement_set
from selfcal.simulate.problems import PROBLEMS

REPEATS = 3
SOLVES = {"each integration": {}, "each integration and 16 channels": {"solint": "int,16ch"}}


def timed(paths, workers, options):
    """Give the median seconds of a solve on a cluster that is already warm, and its gains."""
    from distributed import Client, LocalCluster

    place = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **place) as cluster, Client(cluster) as client:
        seconds = []
        for _ in range(REPEATS + 1):
            start = time.perf_counter()
            gains = selfcal.solve(paths, scheduler=client, **options)
            seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:]), np.concatenate([part.gain.ravel() for part in gains.solutions])


def main(integrations=240):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{band}.ms") for band in ("1.2GHz", "1.6GHz")]
        for path in paths:
            measurement_set(path, **PROBLEMS["large"] | {"integrations": int(integrations), "frequency": path.stem})
        print(f"Two bands of 64 antennas, 128 channels and {integrations} integrations")
        print(f"{'Solving':36}{'1 worker s':>12}{'2 workers s':>13}{'ratio':>7}{'largest difference':>20}")
        for name, options in SOLVES.items():
            (one, expected), (two, found) = (timed(paths, workers, options) for workers in (1, 2))
            print(f"{name:36}{one:12.2f}{two:13.2f}{one / two:7.2f}{np.abs(found - expected).max():20.1e}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
