"""The targets of one run, each calibrated in turn, and their files."""

from __future__ import annotations

import logging
import shutil
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from selfcal._version import __version__
from selfcal.catalogue.table import catalogue
from selfcal.cubes.options import CubeOptions
from selfcal.errors import DataError
from selfcal.gains.borrowing import BorrowedSolution
from selfcal.gains.chain import ChainSolution, stored_sums
from selfcal.gains.intervals import nearest
from selfcal.gains.table import Gains
from selfcal.gains.terms import Term
from selfcal.io import outputs
from selfcal.io.difmap import write_difmap
from selfcal.io.ecsv import SOURCES, write_source_table
from selfcal.loop.calibration import calibrate
from selfcal.loop.modelling import Modeller
from selfcal.loop.peeling.direction import Subtraction
from selfcal.loop.peeling.telling import write_peeled
from selfcal.loop.remarks import Remarks
from selfcal.loop.remedies import advised
from selfcal.loop.sparse.model import GaussianModel
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.loop.verdict import with_error_map
from selfcal.pipeline.checkpoint import Checkpoint
from selfcal.pipeline.cubes import cube_memory, shown, with_cubes
from selfcal.pipeline.folder import DIFMAP_MODEL, DIRECTIONS, GAINS, JONES, LEAKAGES, REPORT, Folder, write_summary
from selfcal.pipeline.preparing import data_checksum, prepare
from selfcal.pipeline.reporting import report
from selfcal.pipeline.slopes import write_slopes
from selfcal.pipeline.summary import FORMAT_VERSION, describe, gain_errors, sentence
from selfcal.quality.assessment import assess, overall
from selfcal.quality.limits import Limit
from selfcal.synthesis import Image
from selfcal.synthesis.beamed import beam_in_words, pointing_imager, with_primary_beam
from selfcal.synthesis.targets import TargetFields, find_targets
from selfcal.tasks.correcting import Lines, Measured
from selfcal.tasks.tables import own_tables
from selfcal.workspace.census import check, find_problems, take_census
from selfcal.workspace.coherence import lay_out
from selfcal.workspace.remarks import announce
from selfcal.workspace.screen import Screen
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

_HEAD = {"format_version": FORMAT_VERSION, "selfcal_version": __version__}
_OF_VERDICT = ("quality", "thermal_rms", "noise_ratio", "limits")
_IN_BRIEF = ("field", "folder", *_OF_VERDICT, "improved", "outcome", "before", "after")


class Job:
    """The targets of one run, in turn, so that only one is in memory at a time.

    Attributes
    ----------
    tables, leakages : list of Gains
        One for each target; the second only with polarisation.
    subtractions : list of Subtraction
        Of each target's peeled sources.
    image : Image or None
        Of the one target, which may be a mosaic.
    screen : Screen
        The flags and lines of all the targets.
    lines : dict
        The lines of each field.
    measured : dict of Screen
        For each field that was reweighted, the factors on its weights.
    """

    def __init__(self, workspace: Workspace, plan: Plan, folder: Folder, cubes: CubeOptions) -> None:
        self._workspace, self._plan, self._folder, self._claimed = workspace, plan, folder, False
        plan.budget().check_array(workspace)
        self._targets, self._warnings = find_targets(
            workspace, folder.path, plan.imaging, plan.beams, obstacle=_obstacle(plan)
        )
        folders = [path for each in self._targets for path in (each.folder, *each.folders.values())]
        self._summaries: list[dict[str, Any]] = []
        self._fields: dict[int, dict[str, Any]] = {}
        self.tables: list[Gains] = []
        self.leakages: list[Gains] = []
        self.subtractions: list[Subtraction] = []
        self.image: Image | None = None
        self.screen = Screen()
        self.lines: Lines = {}
        self.measured: Measured = {}
        tables = [(folder.path / GAINS).with_suffix(suffix) for suffix in (".tbl", ".h5")]
        tables += [folder.path / name for name in (LEAKAGES, JONES)] * plan.stokes.is_wanted
        folder.plan(folders, [own for table in tables for own in own_tables(workspace, table)])
        self._cubes = None
        if cubes.cube:
            from selfcal.cubes.task import CubeMaker

            self._cubes = CubeMaker(workspace, self._targets, cubes, plan.beams, plan.imaging.size)
            folder.cubes(self._cubes.names)

    def run_fields(self) -> None:
        for warning in self._warnings:
            log.warning("%s", warning)
        if len(self._targets) == 1:
            fields, whole = self._targets[0], self._workspace
            workspace = whole.part(fields.pointings) if any(each[1:] for each in fields.pointings) else whole
            target = self._prepare(workspace, alone=True)
            self._folder.identify(target.checksum)
            self._calibrate(target, fields)
            return
        check(self._workspace)
        self._folder.identify(data_checksum(self._workspace))
        skipped = []
        for fields in self._targets:
            kind = f"the mosaic {fields.name}" if fields.folders else f"field {fields.first}"
            workspace = self._workspace.part(fields.pointings, f"{kind} of {self._workspace.name}")
            try:
                target = self._prepare(workspace, alone=False)
            except DataError as error:
                skipped.append(error)
                nothing = ChainSolution(lay_out(workspace, Term())).table(workspace.metadata)
                self.tables.append(self._by_true_field(nothing, fields))
                for first, *_ in fields.pointings:
                    self._pass_over(first, error)
                continue
            self._calibrate(target, fields)
        if len(skipped) == len(self._targets):
            raise skipped[0]

    def summary(self) -> dict[str, Any]:
        fields = [_brief(each) for _, each in sorted(self._fields.items())]
        if len(self._targets) == 1:
            return _HEAD | self._summaries[0] | {"options": self._folder.call} | ({"fields": fields} if fields else {})
        improved = sum(each["improved"] for each in fields)
        verdict = overall(self._summaries)
        limits = [
            f"{each['field']}: {Limit(each['cause'], each['evidence'], each['remedy'])}" for each in verdict["limits"]
        ]
        return (
            _HEAD
            | verdict
            | {
                "improved": improved > 0,
                "outcome": f"Self-calibration improved {improved} of the {len(fields)} fields.",
                "rounds": [one | {"field": each["field"]} for each in self._summaries for one in each["rounds"]],
                "fields": fields,
                "mosaics": [_brief(each) for each in self._summaries if "fields" in each],
                "warnings": [*self._warnings, *limits],
                "options": self._folder.call,
            }
        )

    def _prepare(self, workspace: Workspace, *, alone: bool) -> Target:
        self._plan.budget().keep(workspace, self._plan.loop.average or 1)
        census = check(workspace) if alone else take_census(workspace)
        if not alone and (errors := [each for each in find_problems(workspace, census) if each.severity == "error"]):
            raise DataError(str(errors[0]))
        return prepare(workspace, self._plan, census)

    def _begin(self, target: Target, fields: TargetFields) -> Checkpoint:
        if not self._claimed:
            self._folder.claim()
            self._claimed = True
        call, start = None if self._plan.external else self._folder.call, self._plan.start
        return Checkpoint(fields.folder, target.imager, call, start.model if start else None, target.checksum)

    def _calibrate(self, target: Target, fields: TargetFields) -> None:
        if self._cubes:
            self._cubes.check(target.imager, fields.folder, cube_memory(target))
        if not self._claimed:
            announce(target.imager.workspace)
        beam = beam_in_words(target.imager, self._plan.beams)
        log.info("Primary beam: %s (%s).", *beam)
        outcome = calibrate(target, self._plan, lambda: self._begin(target, fields))
        after = with_error_map(outcome.after, outcome.assessment, outcome.uncertainty)
        after = with_primary_beam(after, target.imager, self._plan.beams)
        sources = catalogue(after, outcome.gains, gain_errors(outcome), outcome.assessment.quality)
        after, before = self._as_asked(after), self._as_asked(replace(outcome.before, _sensitivity=after._sensitivity))
        if self._plan.imaging.beam is not None:
            after = with_error_map(after, outcome.assessment, outcome.uncertainty)
        remarks = Remarks((("Primary beam", *beam),))
        if fields.folders:
            remarks += _on_the_mosaic(outcome, fields)
        outcome = replace(outcome, before=before, after=after, remarks=remarks + outcome.remarks)
        outcome, cubes = with_cubes(outcome, self._cubes, self._plan, fields.folder) if self._cubes else (outcome, ())
        outcome, of_polarisation = (
            self._with_polarisation(outcome, fields) if self._plan.stokes.is_wanted else (outcome, {})
        )
        after, summary = outcome.after, describe(outcome, self._plan) | of_polarisation
        summary |= {"cubes": [cube.summary() for cube in cubes]} if self._cubes else {}
        after.write(fields.folder, overwrite=True)
        write_source_table(sources, fields.folder / SOURCES, overwrite=True)
        write_slopes(outcome, fields.folder)
        write_peeled(fields.folder / DIRECTIONS, outcome.gains, outcome.peeled)
        self.subtractions.append(Subtraction(outcome.peeled, self._workspace.metadata, fields.first))
        if isinstance(sky := outcome.start.model, GaussianModel) and sky.components:
            write_difmap(fields.folder / DIFMAP_MODEL, sky.components)
        outcome = replace(
            outcome, gains=replace(outcome.gains, stored=stored_sums(outcome.solution, outcome.data.whole))
        )
        report(fields.folder / REPORT, outcome, summary, [shown(cube, after.grid.pixel) for cube in cubes])
        for warning in summary["warnings"]:
            log.warning("%s", warning)
        self.tables.append(self._by_true_field(outcome.gains, fields))
        self.screen = self.screen.with_flags((own := target.imager.workspace.screen).flags)
        self.screen = replace(self.screen, lines=self.screen.lines | own.lines)
        self.lines |= {field: own.lines for pointing in fields.pointings for field in pointing}
        if own.reweights:
            self.measured |= dict.fromkeys(chain(*fields.pointings), replace(own, flags={}))
        if fields.folders:
            self._write_pointings(outcome, fields, summary)
            summary["fields"] = [_brief(self._fields[index]) for index in fields.folders]
        if len(self._targets) == 1:
            self.image = after
            summary["warnings"] = [*self._warnings, *summary["warnings"]]
        else:
            write_summary(fields.folder, _HEAD | summary)
            summary["folder"] = fields.folder.name
            if not fields.folders:
                self._fields[fields.first] = summary
        self._summaries.append(summary)

    def _as_asked(self, image: Image) -> Image:
        return image._as_asked(self._plan.imaging.restoring_beam(), self._plan.history)

    def _with_polarisation(self, outcome: Outcome, fields: TargetFields) -> tuple[Outcome, dict[str, Any]]:
        """All the targets are in one frame, which the first decides."""
        from selfcal.polarisation.task import calibrate_polarisation

        target, earlier = outcome.target, self._workspace.earlier
        turns = False if earlier and earlier.parang else self._plan.parang
        found = calibrate_polarisation(
            outcome.after,
            target.imager,
            outcome.gains,
            self._plan.stokes,
            turns=bool(self.leakages[0].settings.get("parang")) if self.leakages else turns,
            flag_failed=self._plan.loop.failed == "flag",
            memory=target.budget.spare,
            keep=target.budget.keep,
        )
        self.leakages.append(self._by_true_field(found.leakages, fields))
        remarks = outcome.remarks + Remarks(found.choices, found.warnings)
        return replace(outcome, after=found.image, gains=found.gains, remarks=remarks), found.summary

    def _write_pointings(self, outcome: Outcome, fields: TargetFields, of_mosaic: dict[str, Any]) -> None:
        """Image each pointing of a mosaic by itself, with the mosaic's gains. They share its report."""
        plan, mosaic = self._plan, outcome.target.imager
        for index, folder in fields.folders.items():
            try:
                imager = pointing_imager(mosaic, index)
                modeller = Modeller(imager, plan.loop, None, outcome.target.antennas)
                after = imager.deepen(imager.assess(outcome.after._calibration))
            except DataError as error:
                self._pass_over(index, error)
                continue
            before = modeller.of_input if outcome.improved else after
            after = with_primary_beam(after, imager, plan.beams)
            verdict = assess(imager.workspace, after, advise=partial(advised, plan.loop, len(outcome.state.records)))
            before, after = self._as_asked(before), self._as_asked(after)
            after, shared = with_error_map(after, verdict, None), set(map(str, outcome.assessment.limits))
            warnings = [*map(str, verdict.limits), *(each for each in of_mosaic["warnings"] if each not in shared)]
            own: dict[str, Any] = {"field": imager.field.name, "mosaic": fields.name, "warnings": warnings}
            own |= {"before": before.summary(), "after": after.summary(), **verdict.summary()}
            summary = of_mosaic | own | {"outcome": sentence(replace(outcome, before=before, after=after))}
            after.write(folder, overwrite=True)
            with outputs.writing(folder / REPORT, outputs.REPORT, overwrite=True) as copy:
                shutil.copyfile(fields.folder / REPORT, copy)
            write_summary(folder, _HEAD | summary)
            self._fields[index] = summary | {"folder": folder.name}

    def _pass_over(self, index: int, error: DataError) -> None:
        name = self._workspace.metadata.fields[index].name
        log.warning("Field %d (%s) is left as it is. %s", index, name, error)
        self._fields[index] = {"field": name, "improved": False, "outcome": str(error), "folder": None}

    def _by_true_field(self, gains: Gains, fields: TargetFields) -> Gains:
        """File the solutions of fields that were read as one under the fields that the files give them."""
        if not any(pointing[1:] for pointing in fields.pointings):
            return gains
        timeline = self._workspace.timeline
        own = np.flatnonzero(np.isin(timeline.field, np.concatenate(fields.pointings)))
        parts = (
            replace(each, field=timeline.field[own[nearest(timeline.time[own], each.time)]]) for each in gains.solutions
        )
        return replace(gains, solutions=tuple(parts))


def _on_the_mosaic(outcome: Outcome, fields: TargetFields) -> Remarks:
    choices = [("Mosaic", f"{len(fields.folders)} pointings, with one sky", "their beams overlap")]
    if isinstance(phases := outcome.solution.phases, BorrowedSolution):
        value = f"{phases.borrowed:.0%} of the intervals take their gains from those before and after"
        choices.append(("Faint pointings", value, "their own solutions would be the less accurate"))
    return Remarks(tuple(choices))


def _obstacle(plan: Plan) -> str:
    """Name what the user gave that describes one pointing, and no mosaic."""
    if plan.external:
        return "your imager makes one field at a time"
    given = plan.start and plan.start.model
    if given and not plan.beams.mosaic and not hasattr(given, "predict_rows"):
        return "--model is not predicted through their beams. Leave it out, or give --mosaic to start from it as it is"
    return ""


def _brief(summary: dict[str, Any]) -> dict[str, Any]:
    return {key: summary.get(key) for key in _IN_BRIEF}
