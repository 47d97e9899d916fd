"""Time per certified interval, against one Cholesky factorisation: `python -m tests.benchmarks.intervals`.

The sky is a Gaussian that falls to a fifth on the longest baseline, so the layout sets the weights. The noise is 0.2
of the flux and the antenna phases are uniform. The factorisation is numpy's, of a Hermitian matrix of antenna size as
in the certificate, on one thread. The two are timed in turn, and the least CPU time of each is kept.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from selfcal.phase.batch import solve_batch
from selfcal.simulate.layouts import read_layout
from tests.conftest import DATA
from tests.phase.reference import observe

LAYOUTS = {
    "VLA A": "vlaa.itrf.txt",
    "MeerKAT": "meerkat.itrf.txt",
    "SKA-Mid": "skamid197.itrf.txt",
    "SKA-Low": "skalow_aa4.enu.txt",
}
NOISE = 0.2
CELLS = 500_000  # intervals times baselines
REPEATS = 7


def cpu_time(function, *arguments, calls=1, **options):
    start = time.process_time()
    for _ in range(calls):
        function(*arguments, **options)
    return (time.process_time() - start) / calls


def measure(name, positions):
    rng, antennas = np.random.default_rng(0), len(positions)
    first, second = np.triu_indices(antennas, 1)
    length = np.linalg.norm(positions[first] - positions[second], axis=1)
    model = 0.2 ** (length / length.max()) ** 2
    intervals = CELLS // first.size
    problem = first, second, model * observe(rng, first, second, intervals, NOISE, sky=model)[0], antennas
    certified = solve_batch(*problem).certified.mean()
    matrix = rng.normal(size=(antennas, antennas)) + 1j * rng.normal(size=(antennas, antennas))
    matrix = matrix @ matrix.conj().T + np.eye(antennas)
    pairs = [
        (cpu_time(solve_batch, *problem) / intervals, cpu_time(np.linalg.cholesky, matrix, calls=intervals))
        for _ in range(REPEATS)
    ]
    ours, cholesky = np.min(pairs, axis=0)
    print(
        f"| {name} | {antennas} | {certified:.0%} | {1e3 * ours:.3g} | {1e3 * cholesky:.3g} | {ours / cholesky:.1f} |"
    )


if __name__ == "__main__":
    folder = DATA / "layouts"
    print("| layout | antennas | certified | interval (ms) | Cholesky (ms) | ratio |\n|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for name, file in LAYOUTS.items():
            measure(name, read_layout(folder / file).positions)
