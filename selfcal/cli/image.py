"""`selfcal image`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from selfcal.cli import options
from selfcal.options.commands import IMAGE


@options.taking(*IMAGE)
def command(
    data: options.Data,
    out: Annotated[
        Path, Option(metavar="DIR", help="Folder for the FITS images; a subfolder for each of several fields.")
    ],
    as_json: options.Json = False,
    **given: Any,
) -> None:
    """Make and deconvolve an image of calibrated data."""
    from selfcal.tasks.image import image

    result = image(data, out=out, **given)
    figures = [each.summary() for each in (result if isinstance(result, list) else [result])]
    mosaics = [each.summary() for each in getattr(result, "mosaics", ())]
    named = [*figures, *(each | {"field": f"The mosaic {each['field']}"} for each in mosaics)]
    lines = [
        "{field}: peak {peak:.4g} Jy/beam, residual rms {rms:.3g} Jy/beam, model flux {model_flux:.4g} Jy.".format(
            **each
        )
        for each in named
    ]
    options.emit(
        {"out": out, "images": figures, "mosaics": mosaics},
        "\n".join([*lines, f"Wrote the images in {out}."]),
        as_json=as_json,
    )
