"""What the joint fit has to tell: its choices, its starts and its measures of fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from imaging.grid import Grid, format_angle
from selfcal._words import ASKED
from selfcal.joint.errors import Uncertainty
from selfcal.loop.options import LoopOptions
from selfcal.loop.remarks import Remarks
from selfcal.loop.sparse.model import render
from selfcal.sparse.closures import ClosureFit, closure_fit
from selfcal.sparse.joint import Fit
from selfcal.sparse.judging import Judgement
from selfcal.sparse.search import Search
from selfcal.sparse.sky import Gaussians, MaxEntImage


@dataclass(frozen=True, eq=False)
class Findings:
    """`fit` is the one behind the image: the judgement's choice, or its fit to the data as they stand.

    The image has that fit's sky moved by `shift` fringes, with `jansky` for its unit of flux.
    """

    search: Search
    judgement: Judgement
    fit: Fit
    shift: np.ndarray
    jansky: float

    @property
    def smooth(self) -> bool:
        return isinstance(self.fit.sky, MaxEntImage)

    @property
    def is_complete(self) -> bool:
        """Whether what the sky leaves is known to be no part of the image: outer flux, or errors of the baselines."""
        return bool(self.fit.outer.any() or self.fit.baselines.scatter)

    def uncertainty(self, grid: Grid, noise_ratio: float) -> Uncertainty:
        """Take the errors of the sky from the starts that do as well, each of which has errors of its own."""

        def drawn(sky: Gaussians) -> np.ndarray:
            return render(sky.shifted(self.shift, self.jansky), grid, self.search.longest)

        judgement, own = self.judgement, drawn(self.fit.sky.gaussians)
        rivals = [each.sky for each in judgement.rivals if each.as_good and self.fit is judgement.chosen.fit]
        return Uncertainty(noise_ratio, tuple((drawn(each) - own) / 2**0.5 for each in rivals))

    @cached_property
    def closures(self) -> ClosureFit:
        """Against the thermal noise alone."""
        return closure_fit(self.fit.data, self.fit.model, self.fit.data.variance)

    @property
    def starts(self) -> list[tuple[str, float, float]]:
        """Each one's name, and its errors and its image against the chosen one's."""
        others = ((each.candidate.start, each.errors, each.correlation) for each in self.judgement.rivals)
        return [(self.judgement.chosen.start, 1.0, 1.0), *others]

    def summary(self, names: list[str]) -> dict[str, Any]:
        """Give the `joint_fit` of summary.json."""
        fit = self.fit
        return {
            "closure_phase_ratio": self.closures.phase,
            "closure_amplitude_ratio": self.closures.amplitude,
            "error_floor": fit.floor.share,
            "error_floor_flux": fit.floor.flux * self.jansky,
            "baseline_errors": fit.baselines.scatter,
            "amplitude_scatter": {names[index]: float(fit.prior.scatter[index]) for index in fit.antennas},
            "outer_flux": fit.outer_flux * self.jansky * bool(fit.outer.any()),
            "starts": [dict(zip(("start", "error_ratio", "correlation"), each, strict=True)) for each in self.starts],
        }

    def remarks(self, options: LoopOptions) -> Remarks:
        fit, count = self.fit, len(self.fit.sky.gaussians)
        sky = "of maximum entropy" if self.smooth else f"{count} Gaussian{'s' * (count > 1)}"
        scatter, measured = fit.scatter, "the data are likeliest with it"
        closures = f"{self.closures.phase:.2f} times the noise in phase, {self.closures.amplitude:.2f} in amplitude"
        bound = "none" if options.extent is None else f"{format_angle(options.extent_radians or 0)} across"
        choices = [
            ("Mask", bound, "far components must be more significant" if options.extent is None else ASKED),
            ("Depth", "to the error floor", "the floor falls as the sky improves"),
            ("Sky", f"positive, {sky}", "on a sparse array it is fitted together with the gains"),
            (
                "Error floor",
                f"{fit.floor.share:.1%} and {1e3 * fit.floor.flux * self.jansky:.2g} mJy",
                measured if options.error_floor is None else ASKED,
            ),
            (
                "Amplitude prior",
                f"{scatter.min():.1%} to {scatter.max():.1%}",
                measured if options.amplitude_prior is None else ASKED,
            ),
            ("Closure residuals", closures, "no gain can change them"),
        ]
        if fit.outer.any():
            larger = format_angle(1 / (self.search.shortest * self.search.longest))
            choices.append(
                (
                    "Outer flux",
                    f"{fit.outer_flux * self.jansky:.3g} Jy, not in the image",
                    f"only baselines with fringes wider than {larger} see it",
                )
            )
        return Remarks(tuple(choices))
