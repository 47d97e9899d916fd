"""One worker of one thread against two, on two sets: `python -m tests.benchmarks.cluster [INTEGRATIONS]`."""

import os
import statistics
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import selfcal
from selfcal.simulate import measurement_set
from selfcal.simulate.problems import PROBLEMS
from tests.benchmarks.harness import ticks

REPEATS = 3
SOLVES = {"each integration": {}, "each integration and 16 channels": {"solint": "int,16ch"}}


@contextmanager
def client_of(workers):
    from distributed import Client, LocalCluster

    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **place) as cluster, Client(cluster) as client:
        yield client


def timed(paths, clients, options):
    """Solve on each cluster in turn, and give their median seconds once warm, and their gains."""
    seconds, gains = [[] for _ in clients], {}
    for _ in range(REPEATS + 1):
        for own, client in zip(seconds, clients, strict=True):
            start = time.perf_counter()
            solved = selfcal.solve(paths, scheduler=client, **options)
            own.append(time.perf_counter() - start)
            gains[client] = np.concatenate([part.gain.ravel() for part in solved.solutions])
    return [statistics.median(own[1:]) for own in seconds], gains.values()


def main(integrations=240):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder, client_of(1) as single, client_of(2) as double:
        paths = [Path(folder, f"{band}.ms") for band in ("1.2GHz", "1.6GHz")]
        for path in paths:
            measurement_set(path, **PROBLEMS["large"] | {"integrations": int(integrations), "frequency": path.stem})
        os.sync()
        print(f"Two bands of 64 antennas, 128 channels and {integrations} integrations")
        print(f"{'Solving':36}{'1 worker s':>12}{'2 workers s':>13}{'ratio':>7}{'stolen':>8}{'largest difference':>20}")
        for name, options in SOLVES.items():
            before = ticks()
            (one, two), (expected, found) = timed(paths, (single, double), options)
            busy, stolen = np.subtract(ticks(), before)
            figures = f"{one:12.2f}{two:13.2f}{one / two:7.2f}{stolen / max(busy + stolen, 1):8.0%}"
            print(f"{name:36}{figures}{np.abs(found - expected).max():20.1e}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
