"""From a workspace to a target that the loop can take."""

from __future__ import annotations

import zlib
from collections.abc import Iterable

import numpy as np

from selfcal.gains.intervals import Solint
from selfcal.loop.summed import harmless_average
from selfcal.loop.target import Plan, Target
from selfcal.quality.screening import screen
from selfcal.synthesis.beamed import make_imager
from selfcal.visibilities import Chunk
from selfcal.workspace.census import Census
from selfcal.workspace.workspace import Workspace


def prepare(workspace: Workspace, plan: Plan, census: Census) -> Target:
    """Screen a workspace of one target, fix its grid, and average its channels as far as that grid allows."""
    checksum = data_checksum(workspace)
    if (asked := workspace.average) > 1:  # lines and interference are looked for in single channels
        plan.budget().keep(workspace)
    screen(workspace, plan.loop)
    if asked > 1:
        plan.budget().keep(workspace, asked)
    imager = make_imager(workspace, plan.imaging, plan.beams, plain=plan.external is not None)
    average = plan.loop.average
    free = average is None and plan.loop.width == Solint("int") and (plan.start is None or plan.start.name == "point")
    if free and harmless_average(workspace, imager.field_of_view, 0.1 / imager.grid.pixel) > 1:  # a ten-pixel fringe
        average = harmless_average(workspace, imager.field_of_view, imager.longest)
    memory = plan.budget(imager.grid.size)
    in_memory = memory.keep(workspace, average or 1)
    imager.adapt(plan.imaging.least_terms + memory.further_terms)
    return Target(imager, census, average or 1, in_memory, memory, checksum)


def data_checksum(workspace: Workspace) -> int:
    """Checksum the selected visibilities, with their labels, flags and weights."""
    return sum(workspace.map(_checksum))


def _checksum(chunks: Iterable[Chunk]) -> int:
    total = 0
    for chunk in chunks:
        rows = chunk.rows
        labels = rows.time, rows.antenna1, rows.antenna2, rows.scan, rows.observation, rows.uvw, chunk.frequency
        for values in (*labels, chunk.data, chunk.flag, chunk.weight, chunk.model):
            total = total if values is None else zlib.crc32(np.ascontiguousarray(values).data, total)
    return total
