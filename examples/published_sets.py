"""Reproduce the two four-antenna examples of Prieur (2014), and draw them side by side.

    python examples/published_sets.py [picture.png]

Both have three minima of the arc cost. Set 1 has one linked pair, and is a reliable calibration. Set 2 has two, 3%
apart in rms residual, so that its best phases are proven and yet not to be trusted.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import selfcal
from selfcal.report import plot_graph, plot_ladder, plot_residuals, plot_surface

NAMES = ["1", "2", "3", "4"]
# The first three baselines are the spanning tree, on which the phases are zero.
ANTENNA1 = [0, 2, 1, 1, 0, 0]
ANTENNA2 = [1, 3, 3, 2, 2, 3]
# The paper shows its weights only in a figure. These were fitted to its twelve costs.
WEIGHTS = np.array([0.55, 0.23, 0.11, 0.06, 0.03, 0.02])
CLOSURE_PHASES = {"Set 1": [-15, -70, -40], "Set 2": [-177, -171, 176]}

figure = Figure(figsize=(15, 8), layout="constrained")
for row, (title, closures) in zip(figure.subfigures(2), CLOSURE_PHASES.items(), strict=True):
    coherence = WEIGHTS * np.exp(1j * np.radians([0, 0, 0, *closures]))
    minima = selfcal.find_minima(ANTENNA1, ANTENNA2, coherence)
    verdict = minima.solution.verdict

    print(f"{title}: {verdict.meaning}\n   turns       arc   chord  refined  (rms degrees)")
    for minimum in minima:
        turns = " ".join(f"{turn:2d}" for turn in minimum.ambiguity)
        arc, chord, refined = np.degrees(np.sqrt([minimum.arc_cost, minimum.chord_cost, minimum.refined_chord_cost]))
        print(f"  {turns} {arc:7.2f} {chord:7.2f} {refined:8.2f}  {'linked' if minimum.linked else ''}")

    row.suptitle(f"{title}: {verdict.label}")
    axes = row.subplots(1, 4)
    plot_ladder(minima, axes[0])
    plot_surface(minima, axes[1])
    plot_graph(minima, axes[2], names=NAMES)
    plot_residuals(minima, axes[3], names=NAMES)

figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "published_sets.png")
