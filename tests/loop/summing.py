"""Cross-validation of a small simulated set against a model, without the loop."""

from contextlib import contextmanager

from selfcal.gains.intervals import Solint
from selfcal.gains.terms import Chain, Term
from selfcal.loop.options import LoopOptions
from selfcal.loop.policy import POLICY
from selfcal.loop.summed import SummedData, finest_cells
from selfcal.loop.validation import CrossValidation
from selfcal.workspace.workspace import Workspace

PHASES = Chain((Term("phase", gaintype="T"),))
AMPLITUDES = PHASES.then(Term("amplitude", Solint("inf"), "T"))


@contextmanager
def validation(path, model, **options):
    options = LoopOptions(**options)
    with Workspace(path, threads=1) as workspace:
        cells = finest_cells(workspace, options.width, 1, POLICY.most_cells)
        yield CrossValidation(SummedData(workspace, cells, model, options.solver, POLICY.most_cells))
