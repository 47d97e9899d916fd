"""Writing figures as pictures."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from selfcal._paths import PathLike
from selfcal.errors import UsageError
from selfcal.io import outputs
from selfcal.report.style import RC_LOCK, TRUETYPE

_MARKS: dict[str, Any] = {
    "png": {"metadata": {"Software": outputs.MADE_BY}},
    **{form: {"metadata": {"Creator": outputs.MADE_BY}} for form in ("pdf", "svg", "eps", "ps")},
    **{form: {"pil_kwargs": {"comment": outputs.MADE_BY}} for form in ("jpg", "jpeg")},
    **{form: {"pil_kwargs": {"software": outputs.MADE_BY}} for form in ("tif", "tiff")},
}
_DPI = 150


def check_picture(path: PathLike, *, overwrite: bool, inputs: Iterable[Any] = ()) -> None:
    """Refuse, before any long work, a picture that cannot or may not be written."""
    if Path(path).suffix[1:].lower() not in set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"}:
        raise UsageError(f"Cannot tell which kind of picture {path} is. End its name with .png, .pdf or .svg.")
    if Path(path).is_dir():
        raise UsageError(f"{path} is a folder. Name a picture file.")
    outputs.check(path, outputs.PICTURE, overwrite=overwrite, inputs=inputs)


def save(figures: Iterable[Figure], path: PathLike, *, overwrite: bool) -> None:
    """Write a picture of the kind that its name says, with selfcal's mark if the format has room for one.

    Several figures make the pages of a PDF, and are taken one at a time.
    """
    check_picture(path, overwrite=overwrite)
    form, rest = Path(path).suffix[1:].lower(), iter(figures)
    if (figure := next(rest, None)) is None:
        raise UsageError(f"There is nothing to draw in {path}.")
    if form != "pdf" and next(rest, None) is not None:
        raise UsageError(f"Only a PDF can hold several figures, and {path} is none. End its name with .pdf.")
    with outputs.writing(path, outputs.PICTURE, overwrite=overwrite) as partial, RC_LOCK, rc_context(TRUETYPE):
        if form != "pdf":
            figure.savefig(partial, dpi=_DPI, format=form, **_MARKS.get(form, {}))
            return
        from matplotlib.backends.backend_pdf import PdfPages

        with PdfPages(partial, **_MARKS[form]) as pages:
            while figure is not None:
                pages.savefig(figure, dpi=_DPI)
                figure = next(rest, None)
