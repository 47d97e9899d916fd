"""Calibrate the clock-phase biases of a simulated regional GNSS network, and compare them with the truth.

30 receivers watch satellites rise and set for two hours, and now and then lose lock on one. The script exits with 1
unless every closure ambiguity is fixed rightly and the biases agree with their formal errors.
"""

import sys
from itertools import islice

import numpy as np

from selfcal.ambiguity.network import NetworkCalibrator, simulate_network, true_solution

EPOCHS = 240
#: With some 9000 biases, errors over their standard deviations have an rms within a few percent of 1.
RMS_TOLERANCE, LARGEST_ERROR = 0.1, 5.5


def main(seed: int = 0) -> int:
    epochs = list(islice(simulate_network(receivers=30, sigma=0.02, seed=seed), EPOCHS))
    calibrator = NetworkCalibrator("R00", keep_history=True)
    at_once = []
    for data in epochs:
        now = calibrator.update(data.receivers, data.satellites, data.phases, data.variances, lost_lock=data.lost_lock)
        at_once.append(len(now.links) - len(now.biases.variables))

    solution = calibrator.solution().reference()
    truth = true_solution(solution, epochs)
    closures = solution.tree().closure_edges
    right = np.count_nonzero((solution.fixed & (solution.ambiguities == truth.ambiguities))[closures])
    errors = solution.biases - truth.biases
    scaled = errors / solution.bias_sigmas
    rms = np.sqrt(np.mean(scaled**2))

    good = right == closures.size and abs(rms - 1) < RMS_TOLERANCE and np.abs(scaled).max() < LARGEST_ERROR
    print(
        f"{'ok' if good else 'MISMATCH'}: {right} of {closures.size} closure ambiguities fixed rightly "
        f"({min(at_once)} to {max(at_once)} at once); {errors.size} biases off by "
        f"{np.sqrt(np.mean(errors**2)):.4f} cycles rms, {rms:.2f} times their formal errors"
    )
    return 0 if good else 1


if __name__ == "__main__":
    sys.exit(main())
