"""The tables of a run with polarisation."""

from __future__ import annotations

import logging
from pathlib import Path

from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.io.h5parm_writer import SharedFrequencyError
from selfcal.pipeline.folder import GAINS, JONES, LEAKAGES
from selfcal.tasks.solved_on import with_lineage
from selfcal.tasks.tables import write_tables
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")


def write_leakages(leakages: Gains, under: Calibration, workspace: Workspace, folder: Path) -> Gains:
    """Write leakages that follow some tables, of which the run's own is the last, and its product with them."""
    from selfcal.polarisation.tables import full_jones

    leakages = with_lineage(leakages, workspace, under)
    write_tables(leakages, workspace, folder / LEAKAGES)
    log.info("In CASA, apply %s and %s with parang=%s.", GAINS, LEAKAGES, bool(leakages.settings.get("parang")))
    try:
        jones = full_jones(under.matches[-1].gains, leakages)
        write_tables(with_lineage(jones, workspace, workspace.earlier), workspace, folder / JONES)
    except SharedFrequencyError:
        log.info("Two windows have the same frequency, so there is no %s.", JONES)
    return leakages
