"""`selfcal image`, and the imaging options that `selfcal run` shares. None leaves an option at its default."""

from pathlib import Path
from typing import Annotated

from typer import Option

from selfcal.cli import options
from selfcal.cli.options import option

_BRIGGS = "R", "Briggs's robust parameter, from -2 (uniform) to 2 (natural).", "0.5"

Size = Annotated[int | None, option("--size", "PIXELS", "Side of the image: even, 32 to 8192.", "automatic")]
Scale = Annotated[str | None, option("--scale", "ANGLE", "Side of a pixel, such as 2arcsec or 0.1mas.", "automatic")]
Weighting = Annotated[str | None, option("--weighting", "briggs|natural|uniform", "Imaging weights.", "briggs")]
Briggs = Annotated[float | None, option("--briggs", *_BRIGGS)]
Taper = Annotated[str | None, option("--taper", "ANGLE", "Weigh down long baselines, to a resolution of about this.")]
Mask = Annotated[
    str | None, option("--mask", "FILE|DISCS", "Where flux may go: a FITS image, or RADIUS[,EAST,NORTH][;...].")
]
Deconvolver = Annotated[
    str | None, option("--deconvolver", "clean|multiscale|nonnegative", "The last two suit extended sources.", "clean")
]
Threshold = Annotated[str | None, option("--threshold", "FLUX", "Deconvolve no deeper than this, such as 2mJy.")]
ThresholdSigma = Annotated[float | None, option("--threshold-sigma", "N", "Nor deeper than N times the rms.", "1")]
MaskSigma = Annotated[
    float | None, option("--mask-sigma", "N", "Mask automatically about peaks of N times the rms; 0 is off.", "5")
]
Positivity = Annotated[
    str | None,
    option("--positivity", "relaxed|strict|off", "relaxed allows negative pixels beside bright ones.", "relaxed"),
]
Iterations = Annotated[int | None, option("--iterations", "N", "At most; 0 gives the dirty image.", "200000")]
Slope = Annotated[bool, Option("--slope", help="Fit a spectral slope in each pixel, for wide bands.")]
Scales = Annotated[str | None, option("--scales", "ANGLES", "Widths for multiscale: 5arcsec,20arcsec.", "automatic")]
Resolution = Annotated[
    str | None, option("--resolution", "ANGLE", "Narrowest feature for nonnegative.", "a quarter of the beam")
]
Smoothness = Annotated[float | None, option("--smoothness", "WEIGHT", "Gradient penalty for nonnegative.", "0.003")]


def command(
    data: options.Data,
    out: Annotated[
        Path, Option(metavar="DIR", help="Folder for the FITS images; a subfolder for each of several fields.")
    ],
    size: Size = None,
    scale: Scale = None,
    weighting: Weighting = None,
    briggs: Annotated[float | None, option("--briggs --robust", *_BRIGGS)] = None,
    taper: Taper = None,
    mask: Mask = None,
    deconvolver: Deconvolver = None,
    threshold: Threshold = None,
    threshold_sigma: ThresholdSigma = None,
    mask_sigma: MaskSigma = None,
    positivity: Positivity = None,
    iterations: Iterations = None,
    slope: Slope = False,
    scales: Scales = None,
    resolution: Resolution = None,
    smoothness: Smoothness = None,
    gaintable: options.Gaintable = None,
    interpolation: options.Interpolation = "auto",
    field: options.Field = None,
    spw: options.Spw = None,
    scan: options.Scan = None,
    timerange: options.Timerange = None,
    antenna: options.Antenna = None,
    uvrange: options.Uvrange = None,
    data_column: Annotated[
        str | None, option("--data-column", "NAME", "Input.", "selfcal's output, else CORRECTED_DATA, else DATA")
    ] = None,
    weights: options.Weights = "auto",
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Make and deconvolve a Stokes I image of calibrated data."""
    arguments = {name: value for name, value in locals().items() if name != "as_json" and value is not None}
    from selfcal.tasks.image import image

    result = image(**arguments)
    figures = [each.summary() for each in (result if isinstance(result, list) else [result])]
    lines = [
        "{field}: peak {peak:.4g} Jy/beam, residual rms {rms:.3g} Jy/beam, model flux {model_flux:.4g} Jy.".format(
            **each
        )
        for each in figures
    ]
    options.emit({"out": out, "images": figures}, "\n".join([*lines, f"Wrote the images in {out}."]), as_json=as_json)
