"""The cubes of `image`, which has no loop to find the lines and no note of what it wrote before."""

from __future__ import annotations

import logging
import re
from pathlib import Path
from typing import Any

from selfcal.cubes.options import AloneOptions, CubeOptions
from selfcal.cubes.room import SLAB_SHARE
from selfcal.cubes.task import CubeMaker
from selfcal.gains.correction import Calibration
from selfcal.io import outputs
from selfcal.options.screening import Screening
from selfcal.quality.screening import screen
from selfcal.synthesis import Image
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.memory import BYTES_PER_SAMPLE
from selfcal.synthesis.primary import BeamOptions
from selfcal.synthesis.targets import TargetFields
from selfcal.workspace.workspace import BATCH_SAMPLES, Workspace

log = logging.getLogger("selfcal")

_LEAST_BATCH = 2**17
_NAME = re.compile(r"cube(-\d+)?(\.pbcor)?\.fits")


class ImageCubes:
    def __init__(
        self,
        workspace: Workspace,
        targets: list[TargetFields],
        options: CubeOptions,
        alone: AloneOptions,
        beams: BeamOptions,
        size: int | None,
    ) -> None:
        self._maker, self._alone = CubeMaker(workspace, targets, options, beams, size), alone
        self._folders = [target.folder for target in targets]

    def check_files(self, *, overwrite: bool, inputs: list[Any]) -> None:
        for folder in self._folders:
            for path in [*(folder / name for name in self._maker.names), *_earlier(folder)]:
                outputs.check(path, outputs.IMAGE, overwrite=overwrite, inputs=inputs)

    def prepare(self, workspace: Workspace) -> None:
        """Fit the continuum's data into the memory, and leave the lines out of them, as `run` does."""
        room = SLAB_SHARE * self._alone.memory_bytes
        workspace.batch_samples = min(max(int(room / BYTES_PER_SAMPLE), _LEAST_BATCH), BATCH_SAMPLES)
        workspace.keep(memory=room)
        screen(workspace, Screening(autoflag="none", reweight=False, lines=self._alone.lines))

    def check(self, imager: Imager, folder: Path) -> None:
        self._maker.check(imager, folder, self._alone.memory_bytes)

    def write(self, continuum: Image, imager: Imager, calibration: Calibration | None, folder: Path) -> None:
        for path in _earlier(folder):
            outputs.remove(path, outputs.IMAGE)
        made = self._maker.make(continuum, imager, calibration, folder, self._alone.memory_bytes)
        for cube in made.cubes:
            text = "%(file)s has %(planes)d planes in %(frame)s: peak %(peak).4g Jy/beam, rms %(rms).3g Jy/beam."
            log.info(text, cube.summary())
        for warning in made.warnings:
            log.warning("%s", warning)


def _earlier(folder: Path) -> list[Path]:
    return [path for path in folder.glob("cube*.fits") if _NAME.fullmatch(path.name) and outputs.IMAGE.is_at(path)]
