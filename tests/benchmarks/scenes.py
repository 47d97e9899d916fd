"""Run every scene with no option, and print its score and time: `python -m tests.benchmarks.scenes`."""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

from tests.benchmarks.harness import measure, ours
from tests.conftest import DATA
from tests.scenes.catalogue import SCENES, make
from tests.scenes.score import score

SCORES = "Input", "Result", "Weighted", "Flux", "Kept", "Image"
HEADINGS = "Scene", "Seed", *SCORES, "`noise_ratio`", "`quality`", "Seconds"


def row(name, seed, folder, options):
    paths = make(name, folder, seed, DATA / "layouts")
    before, out = score(paths, "DATA"), folder / f"{name}-{seed}"
    shutil.rmtree(out, ignore_errors=True)
    seconds, _ = measure(ours(folder), "run", *paths, "--out", out, *options)
    after, summary = score(paths), json.loads((out / "summary.json").read_text())
    image = summary["after"]["rms"] / summary["thermal_rms"]
    causes = ", ".join(limit["cause"] for limit in summary["limits"])
    scores = f"{before.thermal:.1f}", f"{after.thermal:.2f}", f"{score(paths, weighted=True).thermal:.2f}"
    figures = *scores, f"{after.flux:.3f}", f"{after.kept:.0%}", f"{image:.2f}"
    verdict = f"{summary['noise_ratio']:.2f}", summary["quality"] + f" ({causes})" * bool(causes)
    return f"`{name}`", str(seed), *figures, *verdict, f"{seconds:.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options are passed to selfcal run.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(SCENES)}; all by default")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the results")
    asked, options = parser.parse_known_args()
    if unknown := set(asked.names) - set(SCENES):
        parser.error(f"no scene is called {unknown.pop()}")
    print("|", " | ".join(HEADINGS), "|\n" + "|---" * len(HEADINGS) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = (asked.keep or Path(scratch)).absolute()
        folder.mkdir(exist_ok=True, parents=True)
        for seed in asked.seeds:
            for name in asked.names or SCENES:
                print("|", " | ".join(row(name, seed, folder, options)), "|", flush=True)
