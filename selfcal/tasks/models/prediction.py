"""The sky that a model means for some data, or the reason why it means none."""

from __future__ import annotations

from typing import Any

from selfcal.feeds import FeedAngles
from selfcal.gains.options import SolveOptions
from selfcal.sky.components import Components
from selfcal.sky.predictor import PolarisedSky
from selfcal.tasks.models.column import check_model_column
from selfcal.tasks.models.naming import INTRINSIC, GivenModel
from selfcal.visibilities import SkyModel
from selfcal.workspace.workspace import Workspace


def sky_for(
    given: GivenModel, workspace: Workspace, options: SolveOptions, primary_beam: Any, parang: bool | None = None
) -> SkyModel | None:
    """Check a model against the selected data, and give what predicts them for a solve. None is the model column.

    Stokes Q and U are predicted only if `parang` says whether the feeds turn.

    Raises
    ------
    DataError
        If it is a placeholder, is of another field or band, or can be understood in more than one way.
    """
    if given.sky is None:
        check_model_column(workspace)
        return None
    from selfcal.tasks.models import fields, frequencies, polarisation

    given = fields.locate(given, workspace)
    sky = given.sky
    assert sky is not None
    if not _is_central_point(sky):
        workspace.leave_out_rows_without_uvw()
    frequencies.check(given, workspace, sets_flux=options.mode != "phase" and not options.normalise)
    polarised: dict[str, Any] = sky.polarised() if isinstance(sky, fields.FROM_FILES) else {}
    if parang is None:
        polarisation.check_linear(given, [polarised[name] for name in "QU" if name in polarised], workspace, options)
        polarised = {"V": polarised["V"]} if "V" in polarised and polarisation.has_feeds(workspace, "RL") else {}
    skies = [sky, *polarised.values()]
    if given.fluxes == INTRINSIC:
        skies = fields.through_beams(given, skies, workspace, primary_beam)
    angles = FeedAngles.of(workspace.metadata, as_casa=True) if parang else None
    return (
        PolarisedSky(skies[0], dict(zip(polarised, skies[1:], strict=True)), angles)
        if polarised or parang
        else skies[0]
    )


def _is_central_point(sky: SkyModel) -> bool:
    return isinstance(sky, Components) and not sky.equatorial and sky.shape is None and not sky.position.any()
