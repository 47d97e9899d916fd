"""Which solutions deserve a look first."""

from typing import Any

import numpy as np

from selfcal.phase.verdict import Verdict


def least_safe(quality: Any) -> np.ndarray:
    """Order the solutions: the unproven, then the ambiguous, then the clear, each by rising margin.

    `quality` has the arrays `verdict` and `margin`, of any shape. The result indexes them once flattened, and leaves
    out what was not solved.
    """
    verdict, margin = np.ravel(quality.verdict), np.ravel(quality.margin)
    order = np.lexsort((margin, -verdict.astype(int)))
    return order[verdict[order] != Verdict.NONE]
