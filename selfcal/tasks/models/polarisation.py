"""Linear polarisation in a model, which linear feeds see in their parallel hands.

They see ``I +- (Q cos 2 chi + U sin 2 chi)``, with chi the angle of the feeds on the sky. A file does not tell whether
an earlier calibration has turned its data to chi = 0, so this is predicted only if the user says.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from selfcal.errors import DataError
from selfcal.gains.options import SolveOptions
from selfcal.sky.model_image import ModelImage
from selfcal.tasks.models.frequencies import selected_band
from selfcal.tasks.models.naming import GivenModel
from selfcal.visibilities import SkyModel
from selfcal.workspace.workspace import Workspace

NEGLIGIBLE = 0.01
"""Of the visibilities: 1% in amplitude, or 0.6 degrees of phase."""
_ROWS = 512


def has_feeds(workspace: Workspace, feeds: str) -> bool:
    """Whether a selected window has a parallel hand of "RL" or of "XY"."""
    return any(
        2 * feed in setup.correlations and source.windows[setup.window] in workspace.timeline.windows
        for source in workspace.sources
        for setup in source.metadata.setups
        for feed in feeds
    )


def check_linear(given: GivenModel, linear: Sequence[SkyModel], workspace: Workspace, options: SolveOptions) -> None:
    """Refuse gains that would absorb the skies of Stokes Q and U. Those that serve both hands do not see them."""
    both_hands = options.term.gaintype == "T" and len(workspace.timeline.hands) > 1
    if not linear or both_hands or not has_feeds(workspace, "XY"):
        return
    assert given.sky is not None
    dataset = workspace.dataset(workspace.sources[0].path)
    uvw = np.nan_to_num(next(dataset.index(0, min(dataset.row_count, _ROWS))).uvw, posinf=0, neginf=0)
    field = workspace.metadata.fields[workspace.timeline.field[0]]
    field = given.sky.centre if isinstance(given.sky, ModelImage) else field
    total, *parts = (sky.predict(uvw, np.array(selected_band(workspace)), field) for sky in (given.sky, *linear))
    beats = np.array(parts) * total.conj()
    if np.linalg.norm(beats.imag if options.mode == "phase" else beats) > NEGLIGIBLE * np.linalg.norm(abs(total) ** 2):
        raise DataError(
            f"{given.name} has Stokes Q or U, which the gains of separate linear feeds would absorb. "
            "Give --gaintype T, or say with --parang or --no-parang whether the feeds still turn on the sky."
        )
