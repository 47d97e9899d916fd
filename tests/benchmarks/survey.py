"""Run observations of real skies with no option, and print their scores: `python -m tests.benchmarks.survey 1 2 3`."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.harness import measure, ours
from tests.conftest import DATA
from tests.scenes.score import image_error, pull, score
from tests.scenes.survey import draw

HEADINGS = "Seed", "Observation", "Input", "Result", "Flux", "Image", "Pull", "`noise_ratio`", "`quality`", "Seconds"


def trial(seed, folder, options, **kind):
    drawn, out = draw(folder / "survey.ms", seed, DATA, **kind), folder / "out"
    before = score([drawn.path], "DATA")
    seconds, _ = measure(ours(folder), "run", drawn.path, "--out", out, *options)
    after, summary = score([drawn.path]), json.loads((out / "summary.json").read_text())
    image, pulled = (each(out / "image.fits", drawn.picture, drawn.reference) for each in (image_error, pull))
    figures = f"{before.thermal:.1f}", f"{after.thermal:.2f}", f"{after.flux:.3f}", f"{image:.1%}", f"{pulled:.1f}"
    verdict = f"{summary['noise_ratio']:.2f}", summary["quality"]
    print("|", " | ".join((str(seed), drawn.about, *figures, *verdict, f"{seconds:.0f}")), "|", flush=True)
    return after.thermal, image


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options are passed to selfcal run.")
    parser.add_argument("seeds", type=int, nargs="+")
    parser.add_argument("--calibrated", action="store_true", help="leave out the errors of the gains")
    parser.add_argument("--mixed", action="store_true", help="add other sources, flags and faults of the instrument")
    asked, options = parser.parse_known_args()
    print("|", " | ".join(HEADINGS), "|\n" + "|---" * len(HEADINGS) + "|")
    rows = []
    for seed in asked.seeds:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(trial(seed, Path(scratch), options, calibrated=asked.calibrated, mixed=asked.mixed))
    scores, images = np.transpose(rows)
    print(f"\nMedian {np.median(scores):.2f}, worst {scores.max():.2f}, {np.sum(scores <= 1.5)} within 1.5;", end=" ")
    print(f"the geometric mean of Image is {np.exp(np.log(images).mean()):.1%}.")
