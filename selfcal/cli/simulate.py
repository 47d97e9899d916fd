"""selfcal simulate."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from selfcal.cli.options import Json, emit
from selfcal.errors import UsageError

Text = str | None
Count = int | None


def command(
    out: Annotated[Path, typer.Argument(help="The Measurement Set to create, or a file NAME.uvfits.")],
    problem: Annotated[str, Option(help="A named problem to start from, such as loop, large or ring27.")] = "demo",
    layout: Annotated[Text, Option(help="y (the default), core, vlbi, or a file of antenna positions.")] = None,
    antennas: Annotated[Count, Option(help="How many antennas.")] = None,
    select: Annotated[Text, Option(help="Keep the antennas whose names match, such as 'CS*HBA0'.")] = None,
    site: Annotated[Text, Option(help="LONGITUDE,LATITUDE of a local layout, such as 116.8deg,-26.8deg.")] = None,
    declination: Annotated[Text, Option(help="Of the field, such as -30deg.")] = None,
    integrations: Annotated[Count, Option(help="How many integrations in all.")] = None,
    integration_time: Annotated[Text, Option(help="Length of an integration, such as 10s.")] = None,
    scans: Annotated[Count, Option(help="How many scans share the integrations.")] = None,
    scan_gap: Annotated[Text, Option(help="Pause between scans, such as 5min.")] = None,
    frequency: Annotated[Text, Option(help="Centre of the band, such as 1.4GHz.")] = None,
    bandwidth: Annotated[Text, Option(help="Width of the whole band, such as 64MHz.")] = None,
    channels: Annotated[Count, Option(help="Channels in each window.")] = None,
    windows: Annotated[Count, Option(help="How many spectral windows.")] = None,
    correlations: Annotated[Count, Option(help="1, 2 or 4.")] = None,
    source: Annotated[
        list[str] | None,
        Option(help="FLUX,EAST,NORTH,MAJOR,MINOR,ANGLE,INDEX or the start of that. Repeat it, or give none for noise."),
    ] = None,
    noise: Annotated[float | None, Option(help="Jy in the real part of one sample.")] = None,
    phases: Annotated[Text, Option(help="none, uniform, walk or gentle.")] = None,
    coherence_time: Annotated[Text, Option(help="Time in which a walk moves by 1 radian, such as 5min.")] = None,
    common_phases: Annotated[
        bool | None, Option("--common-phases/--separate-phases", help="Whether both polarisations have the same gain.")
    ] = None,
    amplitude_error: Annotated[float | None, Option(help="Fractional rms of the gain amplitudes.")] = None,
    model: Annotated[Text, Option(help="What to put in MODEL_DATA: sky, point or none.")] = None,
    ring: Annotated[Count, Option(help="Keep only the baselines to this many neighbours on each side.")] = None,
    seed: Annotated[Count, Option(help="Of the random numbers.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace OUT if it exists.")] = False,
    json: Json = False,
) -> None:
    """Make a Measurement Set of a known sky, corrupted by antenna gains and noise.

    With no options: 27 antennas, two hours, five sources and wandering phases.
    """
    given: dict[str, Any] = {name: value for name, value in locals().items() if value is not None}
    from selfcal.simulate import PROBLEMS, measurement_set
    from selfcal.simulate.sources import parse_source

    if problem.lower() not in PROBLEMS:
        raise UsageError(f"There is no problem {problem}. Choose from {', '.join(PROBLEMS)}.")
    options = {name: value for name, value in given.items() if name not in ("problem", "source", "json")}
    if source:
        options["sources"] = [parse_source(text) for text in source if text.lower() != "none"]
    if site:
        options["site"] = site.partition(",")[::2]
    truth = measurement_set(**(PROBLEMS[problem.lower()] | options))

    summary = {"path": out, "antennas": len(truth.metadata.antenna_names), "integrations": len(truth.time)}
    summary |= {name: getattr(truth, name) for name in ("noise", "image_noise", "resolution")}
    summary["sources"] = [asdict(one) for one in truth.sources]
    text = (
        f"Wrote {out}: {summary['antennas']} antennas, {len(truth.time)} integrations, "
        f"{sum(one.flux for one in truth.sources):.4g} Jy. Resolution {math.degrees(truth.resolution) * 3600:.3g} "
        f"arcsec, image noise {truth.image_noise:.3g} Jy/beam."
    )
    emit(summary, text, as_json=json)
