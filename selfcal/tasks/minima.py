"""From a doubt to its minima: those of a run, a gain table, some data, or a small file of baselines."""

from __future__ import annotations

import logging
import os
from pathlib import Path
from typing import Any

from selfcal._paths import PathLike, as_path
from selfcal.errors import DataError, UsageError
from selfcal.gains.choosing import stored_solutions
from selfcal.gains.table import Gains
from selfcal.io.arrays import Visibilities, listed_data, named_data
from selfcal.io.baselines import read_baselines
from selfcal.io.fits_files import FITS_MARK, GZIP_MARK
from selfcal.io.gain_files import holds_gains, read_gains
from selfcal.options.commands import MINIMA
from selfcal.options.declaring import takes
from selfcal.phase.minima import DEFAULT_BUDGET
from selfcal.phase.verdict import Verdict
from selfcal.tasks.diagnosis import Diagnosis
from selfcal.tasks.solve import solving_on
from selfcal.units import quantity

log = logging.getLogger("selfcal")

MOST_PAGES = 200


@takes(*MINIMA)
def minima(
    data: Any,
    *,
    out: PathLike | None = None,
    interval: int | None = None,
    hand: str | None = None,
    count: int | None = 10,
    max_residual: Any = None,
    budget: int = DEFAULT_BUDGET,
    phase_unit: str | None = None,
    **options: Any,
) -> Diagnosis:
    """List the minima of the least safe phase solution, and draw them. Nothing else is written.

    Parameters
    ----------
    data
        The folder or the result of `run`; a gain table or `Gains`; data, as for `solve`; or a CSV or JSON file of
        baselines. Only data take the options of `solve`, of which `minsnr` is 0 by default.
    out : path, optional
        A picture: PNG, PDF or SVG.
    interval : int, optional
        Choose among the solutions of this interval alone, counting in time order from 0.
    hand : "R", "L", "X" or "Y", optional
        Choose among the solutions of this hand alone.
    count, budget
        As for `find_minima`.
    max_residual : str or quantity, optional
        An angle such as "90deg".
    phase_unit : "deg" or "rad", optional
        For a file of baselines that does not say.
    """
    bound = None if max_residual is None else quantity(max_residual, "angle", "--max-residual")
    search: dict[str, Any] = {"count": count, "max_residual": bound, "budget": budget}
    overwrite, source = options.pop("overwrite", False), _source(data)
    _check_picture(out, source, overwrite=overwrite)
    if isinstance(source, Path) and _is_text(source):
        threshold = options.pop("threshold", 0.0)
        if options or interval is not None or hand is not None:
            raise UsageError(f"{source} holds one solution, so nothing can be selected from it. Edit the file.")
        listed = read_baselines(source, phase_unit=phase_unit)
        problem = {name: getattr(listed, name) for name in ("antenna1", "antenna2", "coherence")}
        result = Diagnosis(source.name, listed.names, problem | {"threshold": threshold}, search)
    else:
        result = Diagnosis.of(stored_solutions(_gains(source, options, interval), interval, hand)[0], search)
    _ = result.minima
    if out is not None:
        from selfcal.report.files import save

        save([result.plot()], out, overwrite=overwrite)
    return result


@takes(*MINIMA)
def rivals(data: Any, *, out: PathLike | None = None, **options: Any) -> list[Diagnosis]:
    """List every solution that has a close rival, in time order. `out` is a PDF with a page for each.

    `data` and the options are as for `minima`. Solutions that were dropped or chosen are listed too.
    """
    overwrite, source = options.pop("overwrite", False), _source(data)
    _check_picture(out, source, overwrite=overwrite)
    if isinstance(source, Path) and _is_text(source):
        raise UsageError(f"{source} holds one solution. Leave out --list, to see its minima.")
    gains = _gains(source, options, None)
    close = [each for each in stored_solutions(gains) if each.has_close_rival]
    close.sort(key=lambda each: (each.time, *(each.cell[name] for name in ("interval", "band", "hand"))))
    assert gains.stored
    if missing := gains.stored.ambiguous - sum(each.cell["verdict"] == Verdict.AMBIGUOUS for each in close):
        log.warning(
            "The table had no room for %d more, of higher margin. Select part of the data to list those.", missing
        )
    found = [Diagnosis.of(each, {}) for each in close]
    if out is not None and len(found) > MOST_PAGES:
        raise UsageError(f"There are {len(found)} rivals, and at most {MOST_PAGES} are drawn. Select part of the data.")
    if out is not None and found:
        from selfcal.report.files import save

        save((each.plot() for each in found), out, overwrite=overwrite)
    return found


def _source(data: Any) -> Any:
    """Give Gains, the path of one file, or several data."""
    if isinstance(gains := getattr(data, "gains", data), Gains):
        return gains
    data = listed_data(data)
    data = data[0] if isinstance(data, list) and len(data) == 1 else data
    if not isinstance(data, str | os.PathLike):
        return data
    path = as_path(data)
    return next((table for name in ("gains.h5", "gains.tbl") if holds_gains(table := path / name)), path)


def _gains(source: Any, options: dict[str, Any], interval: int | None) -> Gains:
    if isinstance(source, Gains) or (isinstance(source, Path) and holds_gains(source)):
        if options:
            flag = "--" + next(iter(options)).replace("_", "-")
            raise UsageError(f"A gain table has been solved already. Leave out {flag}, or give the data in its place.")
        return source if isinstance(source, Gains) else read_gains(source)
    wanted = frozenset([interval] if isinstance(interval, int) else [-1])
    with solving_on(source, {"minsnr": 0} | options, None, wanted) as (_, gains):
        if gains.stored is None:
            raise DataError("No selected solution has a closed loop of baselines. Lengthen --solint.")
        return gains


def _check_picture(out: PathLike | None, source: Any, *, overwrite: bool) -> None:
    if out is not None:
        from selfcal.report.files import check_picture

        inputs = [] if isinstance(source, Gains | Visibilities) else list(named_data(source))
        check_picture(out, overwrite=overwrite, inputs=inputs)


def _is_text(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return not (file.read(16).startswith((FITS_MARK, GZIP_MARK)) or holds_gains(path))
    except OSError:  # a folder, or something that the readers of visibilities explain
        return False
