"""Show that an epoch of a GNSS network costs the same after 5000 epochs as in the first 500.

Run with ``python -m tests.benchmarks.network``. 500 epochs span one sidereal day, so both stretches see the same sky.
They are timed in turns, on two calibrators, so that a drift in the machine's speed cancels. Exits with 1 on growth.
"""

import pickle
import resource
import sys
import time
from itertools import islice

import numpy as np

from selfcal.ambiguity.network import NetworkCalibrator, simulate_network
from selfcal.ambiguity.network.simulate import SIDEREAL_DAY

DAY, EPOCHS, RECEIVERS = 500, 5000, 30
LARGEST_RATIO = 1.15
# The case that keeps history comes last, since the peak memory of a process never falls.
CASES = [("precise", 0.02, False), ("noisy", 0.15, False), ("with history", 0.02, True)]


def run(sigma, keep_history):
    """Yield the CPU seconds of each epoch, and the calibrator."""
    calibrator = NetworkCalibrator("R00", keep_history=keep_history)
    for data in simulate_network(receivers=RECEIVERS, sigma=sigma, interval=SIDEREAL_DAY / DAY):
        start = time.process_time()
        calibrator.update(data.receivers, data.satellites, data.phases, data.variances, lost_lock=data.lost_lock)
        yield time.process_time() - start, calibrator


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(sigma, keep_history):
    """Milliseconds per epoch, megabytes of state and peak megabytes, each as (first day, last day)."""
    old, young = run(sigma, keep_history), run(sigma, keep_history)
    for epoch, _ in enumerate(islice(old, EPOCHS - DAY), 1):
        if epoch == DAY:
            early_peak = peak_megabytes()
    seconds, sizes = [], []
    for epoch, pair in enumerate(islice(zip(young, old, strict=True), DAY), 1):
        seconds.append([spent for spent, _ in pair])
        if epoch == DAY - 1:
            late_peak = peak_megabytes()
        if epoch == DAY or not keep_history:
            sizes.append([len(pickle.dumps(calibrator)) for _, calibrator in pair])
    return 1e3 * np.mean(seconds, axis=0), np.mean(sizes, axis=0) / 1e6, (early_peak, late_peak)


def main():
    next(run(0.02, False))  # compile
    print(f"{RECEIVERS} receivers: epochs 1-{DAY} -> {EPOCHS - DAY + 1}-{EPOCHS} (ratio)")
    grew = False
    for name, sigma, keep_history in CASES:
        figures = dict(zip(("ms per epoch", "MB of state", "MB peak"), measure(sigma, keep_history), strict=True))
        print(f"{name:13}", "   ".join(f"{a:.3g} -> {b:.3g} {unit} ({b / a:.2f})" for unit, (a, b) in figures.items()))
        limited = [figures["ms per epoch"]] if keep_history else figures.values()
        grew |= any(late > LARGEST_RATIO * early for early, late in limited)
    return int(grew)


if __name__ == "__main__":
    sys.exit(main())
