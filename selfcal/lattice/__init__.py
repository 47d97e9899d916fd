"""Integer vectors ``v`` that make the cost ``q(v) = (v - centre)' precision (v - centre)`` small."""

from selfcal.lattice.queries import nearest, within
from selfcal.lattice.reduction import Reduction
from selfcal.lattice.results import Batch, Candidates

__all__ = ["Batch", "Candidates", "Reduction", "nearest", "within"]
