import math

import pytest

from selfcal import UsageError
from selfcal.options.declaring import declared
from selfcal.options.loop import Looping
from selfcal.synthesis.options import ImagingOptions
from selfcal.units import quantity

ARCSEC = math.pi / 648_000


@pytest.mark.parametrize(
    ("kind", "value", "spellings"),
    [
        ("angle", 0.05 * ARCSEC, ['0.05"', "0.05''", "0.05\u2033", "0.05\u201d", "0.05 Arcseconds", "5E-2ARCSEC"]),
        ("angle", 0.05 * ARCSEC, ["50MAS", "50 milliarcsec", "5e4\u00b5as", "5e4 \u03bcas", "5e4uas"]),
        ("angle", -1800 * ARCSEC, ["-30'", "-30\u2032", "\u22120.5°", "-.5 degrees"]),
        ("wavelengths", 2e6, ["2000kλ", "2 Mλ", "2e6λ", "2MLAMBDA", "2000 kwavelengths"]),
        ("time", 7200, ["2 hours", "2H", "120 mins", "7200 Seconds"]),
        ("bytes", 2**30, ["1GiB", "1024 mib", "1.073741824GB"]),
        ("flux", 2e-5, ["20\u00b5Jy", "20 ujy", "0.02MJY"]),
    ],
)
def test_units_as_people_type_them(kind, value, spellings):
    assert [quantity(text, kind, "--x") for text in spellings] == pytest.approx([value] * len(spellings), rel=1e-12)


@pytest.mark.parametrize("text", ["2kλ", "2", "1'30\"", "2 µ", "1,5mas"])
def test_what_is_no_angle_is_refused(text):
    with pytest.raises(UsageError, match="--scale"):
        quantity(text, "angle", "--scale")


def test_choices_are_read_in_any_letter_case():
    options = declared(Looping)
    typed = {"accept": "ALWAYS", "gaintype": "t", "model": "File", "refant": "Ea01"}
    assert [options[name].spelt(value) for name, value in typed.items()] == ["always", "T", "File", "Ea01"]


def test_briggs_with_another_weighting_is_refused():
    ImagingOptions(weighting="Natural")
    with pytest.raises(UsageError, match="--briggs has no effect on natural"):
        ImagingOptions(weighting="Natural", briggs=-2)
