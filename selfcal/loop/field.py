"""One field from start to finish: prepare the data, run the rounds, and keep the result only if it is the better."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from imaging.grid import format_angle
from selfcal.gains.intervals import Solint
from selfcal.gains.table import Gains
from selfcal.loop import memory
from selfcal.loop.checkpoint import Checkpoint
from selfcal.loop.evidence import Evidence
from selfcal.loop.external import UserImager
from selfcal.loop.folder import STATE
from selfcal.loop.modelling import Modeller
from selfcal.loop.options import LoopOptions
from selfcal.loop.recipe import Cells
from selfcal.loop.rounds import Rounds, State
from selfcal.loop.solution import Solution
from selfcal.loop.start import INCOHERENT, TRUSTED_PEAK, Start
from selfcal.loop.table import unit_table
from selfcal.synthesis import Image
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.options import ImagingOptions
from selfcal.workspace.census import Census
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")


@dataclass(frozen=True, eq=False)
class Plan:
    """What the user asked for. `start` None leaves the first model to the loop; `call` is for the checkpoint."""

    loop: LoopOptions
    imaging: ImagingOptions
    start: Start | None
    external: UserImager | None
    call: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Prepared:
    """A field that has passed every check. `average` counts the channels averaged, and `kept` is for memory."""

    imager: Imager
    census: Census
    average: int
    kept: bool

    @property
    def antennas(self) -> int:
        """How many have usable data."""
        return len(np.union1d(self.census.antenna1, self.census.antenna2))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result for one field. Without a `solution` no round was kept, and `after` is `before`.

    `evidence` is what the solution was solved from, or else the first round's.
    """

    prepared: Prepared
    start: Start
    state: State
    before: Image
    after: Image
    gains: Gains
    solution: Solution | None
    evidence: Evidence


def prepare(workspace: Workspace, plan: Plan, census: Census, *, kept: bool) -> Prepared:
    """Fix the grid of a workspace of one field, and average its channels as far as that grid allows."""
    imager, average = Imager(workspace, plan.imaging), plan.loop.average
    free = average is None and plan.loop.width == Solint("int") and (plan.start is None or plan.start.name == "point")
    if free and memory.harmless_average(workspace, imager.grid, 0.1 / imager.grid.pixel) > 1:  # a ten-pixel fringe
        average = memory.harmless_average(workspace, imager.grid, imager.longest)
    if average and average > 1 and plan.loop.average is None:
        kept = workspace.keep(average=average, memory=memory.data_bytes(plan.loop.memory_bytes))
    return Prepared(imager, census, average or 1, kept)


def calibrate(prepared: Prepared, plan: Plan, folder: Path, claim: Callable[[], None]) -> Outcome:
    """Run the loop, from the checkpoint in `folder` if there is one. `claim` is called before anything is written."""
    imager, options = prepared.imager, plan.loop
    workspace, grid = imager.workspace, imager.grid
    cells = Cells(workspace, options.width)
    modeller = Modeller(imager, options, plan.external, prepared.antennas)
    text = "Imaging %s on %d pixels of %s; the beam is %s."
    log.info(text, imager.field.name, grid.size, format_angle(grid.pixel), modeller.dirty.beam)

    rounds = Rounds(modeller, cells, options, memory.cell_limit(options.memory_bytes), plan.start)
    log.info("Starting from %s: %s.", rounds.start.name, rounds.start.reason)
    claim()
    call = None if plan.external else plan.call
    checkpoint = Checkpoint(folder / STATE / "rounds.npz", imager, call, plan.start.model if plan.start else None)
    state = rounds.run(checkpoint.load(), checkpoint.save)
    log.info("Stopping: %s.", state.stop)

    solution = rounds.solution
    if solution is None:
        before = after = modeller.as_they_came
    else:
        after = modeller.finish(solution.table, state.model)
        before = modeller.dirty if modeller.dirty.peak < INCOHERENT * after.peak else modeller.as_they_came
        if options.accept != "always" and (why := _worse(after, before)):
            log.info("%s", why)
            solution, after, state = None, before, _undone(state, why)
    gains = solution.table if solution else unit_table(cells, workspace.metadata)
    evidence = rounds.holdout(state.solved_against if solution else None).evidence
    return Outcome(prepared, rounds.start, state, before, after, gains, solution, evidence)


def lost_range(after: Image, before: Image) -> bool:
    """Tell whether the peak over the rms has fallen."""
    return after.peak * before.rms < before.peak * after.rms


def _worse(after: Image, before: Image) -> str:
    """Held-back baselines show that gains suit a model. If the start model was wrong, only the image shows it."""
    if before.peak >= TRUSTED_PEAK * before.rms and lost_range(after, before):
        ranges = f"{after.peak / after.rms:.0f}, against {before.peak / before.rms:.0f} as the data came"
        return f"Undone: the final image has a dynamic range of {ranges}."
    return ""


def _undone(state: State, why: str) -> State:
    records = tuple(
        record | {"accepted": False, "reason": f"{record['reason']} {why}"} if record["accepted"] else record
        for record in state.records
    )
    return replace(state, records=records, stop="no round helps")
