"""Self-calibrate in memory, writing nothing: python examples/arrays_loop.py data.ms"""

import sys

import selfcal


def self_calibrate(data):
    """Take Visibilities of a compact source to gains and an image. A shallow model holds only what is certain."""
    model = "point"
    for depth in (0.1, 0.01, 0.0):
        gains = selfcal.solve(data, model=model, gaintype="T")
        corrected = selfcal.apply(data, gains)
        peak = selfcal.image(corrected, size=256, iterations=0).peak
        model = selfcal.image(corrected, size=256, threshold=f"{depth * peak}Jy")
    return gains, model


if __name__ == "__main__":
    print(*self_calibrate(selfcal.read(sys.argv[1])))
