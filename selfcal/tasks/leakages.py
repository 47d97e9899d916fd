"""`solve --gaintype D`: the leakages of data whose gains are known."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from selfcal.gains.chain import ChainSolution
from selfcal.gains.correction import Calibration
from selfcal.gains.options import SolveOptions
from selfcal.gains.table import Gains
from selfcal.gains.terms import Term
from selfcal.options.data import EarlierTables
from selfcal.tasks.earlier import earlier_calibration
from selfcal.tasks.models.naming import GivenModel
from selfcal.tasks.models.prediction import sky_for
from selfcal.tasks.solved_on import with_lineage
from selfcal.workspace.coherence import lay_out
from selfcal.workspace.remarks import announce
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")


def solve_leakage_table(workspace: Workspace, given: GivenModel, earlier: EarlierTables, primary_beam: Any) -> Gains:
    """Solve against a model. Whatever polarisation it lacks is fitted together with the leakages."""
    from selfcal.polarisation.solving import feed_kind, solve_leakages, warnings
    from selfcal.polarisation.tables import leakages_alone, summarised

    feed_kind(workspace)
    metadata, turns = workspace.metadata, earlier.parang
    calibration = earlier_calibration(replace(earlier, parang=False), workspace)
    if turns is None and calibration and any(each.gains.settings.get("parang") for each in calibration.matches):
        turns = True
    sky, plain = (
        sky_for(given, workspace, SolveOptions(), primary_beam, False),
        calibration or Calibration([], metadata),
    )
    announce(workspace)
    solved = solve_leakages(workspace, sky, lambda turns: plain.turning(metadata, turns), turns)
    log.info("The data are in the %s frame: %s.", "feeds'" if solved.turns else "sky's", solved.reason)
    for warning in warnings(solved, workspace):
        log.warning("%s", warning)
    table = leakages_alone(solved, ChainSolution(lay_out(workspace, Term())).table(metadata))
    table = replace(table, settings=table.settings | summarised(solved, metadata.antenna_labels, 0.0))
    return with_lineage(table, workspace, calibration)
