"""Timing whole processes in turn, and printing what was measured."""

import json
import os
import statistics
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from tests.peers.programs import Absent, Program

# A child's peak memory starts from its parent's, so a small process in between does the measuring.
_MEASURE = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(json.dumps([time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6]))
sys.exit(code)
"""


@dataclass
class Entry:
    """One contestant: `steps` are (program, arguments) run one after another, and `reset` runs untimed before them."""

    name: str
    steps: list
    reset: object = None
    seconds: list = field(default_factory=list)
    megabytes: float = 0.0
    note: str = ""
    stolen: list = field(default_factory=list)

    @property
    def median(self):
        return statistics.median(self.seconds)

    def run(self):
        if self.reset:
            self.reset()
        os.sync()  # no program pays for the dirty pages of the one before
        before = ticks()
        measured = [measure(program, *arguments) for program, arguments in self.steps]
        busy, stolen = (after - then for after, then in zip(ticks(), before, strict=True))
        self.stolen.append(stolen / max(busy + stolen, 1))
        self.megabytes = max(self.megabytes, *(megabytes for _, megabytes in measured))
        return sum(seconds for seconds, _ in measured)


def ticks():
    """Give the time that all cores have worked, and that which the host of a virtual machine has withheld from them."""
    spent = [int(each) for each in Path("/proc/stat").read_text().split()[1:9]] if sys.platform == "linux" else [0] * 8
    return sum(spent[:3]), spent[7]


def measure(program, *arguments):
    """Give the wall time in seconds and the peak resident memory in MB of one process."""
    call = [sys.executable, "-c", _MEASURE, *program.command(*arguments)]
    done = subprocess.run(
        call, cwd=program.folder, env=os.environ | program.environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{program.path} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout)


def race(entries, repeats):
    """Run each entry once to warm the caches, then all in turn `repeats` times."""
    for turn in range(repeats + 1):
        for entry in entries:
            seconds = entry.run()
            if turn:
                entry.seconds.append(seconds)


def show(title, entries):
    """Print a table whose ratios are to the first entry."""
    print(f"\n{title}\n{'':34}{'median s':>9}{'range s':>15}{'ratio':>8}{'peak MB':>9}{'stolen':>8}")
    for entry in entries:
        spread = f"{min(entry.seconds):.2f}-{max(entry.seconds):.2f}"
        ratio = entry.median / entries[0].median
        load = f"{entry.megabytes:9.0f}{statistics.mean(entry.stolen[-len(entry.seconds) :]):8.0%}"
        print(f"  {entry.name:32}{entry.median:9.2f}{spread:>15}{ratio:8.2f}{load}  {entry.note}", flush=True)


def ours(folder, **environment):
    return Program(str(Path(sys.executable).with_name("selfcal")), folder, environment)


def python(folder):
    return Program(sys.executable, folder)


def peer(find, folder):
    """Give another program, or None after saying that it is absent."""
    try:
        return find(folder)
    except Absent as reason:
        print(f"Left out: {reason}")
        return None
