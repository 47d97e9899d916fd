import numpy as np
import pytest
from numpy.testing import assert_allclose

from selfcal import DataError, UsageError
from selfcal.io.baselines import read_baselines

HEADING = "antenna1,antenna2,weight,phase_deg\n"
PLAIN = HEADING + "2,10,0.5,90\n1,2,2,-22.5\n"


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "baselines").write_bytes(text.encode(encoding))
    return read_baselines(tmp_path / "baselines", **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace("\n", "\r\n").replace(",", "\t"), "utf-16"),
        (
            "sep=;\nMy array;;\n\nAntenna 1;Antenna 2;Weight;Phase (°)\n2;10;0,5;90\n;;;\n1;2;2;\N{MINUS SIGN}22,5\n",
            "utf-8",
        ),
        ("# ant1  ant2 phase° weight note\n02  10.0 90 5e-1 x\n# none\n1 2 -22.5 2\n", "utf-8"),
        ("Scan 3 of 5\nant1 ant2 weight phase_deg\n2 10 0,5 90 # good\n1 2 2 -22,5\n\n\n", "utf-32"),
        ("ant1,ant2,weight,phase in degrees,note\n2,10,0.5,90,low; wet\n1,2,2,-22.5,a|b", "utf-8"),
        (f"ant1,ant2,weight,phase_rad\n2,10,.5,{np.pi / 2}\n1,2,2,{-np.pi / 8}", "utf-8"),
        (
            '{"title": "x", "antenna1": [2, 1], "antenna2": [10, 2], "weight": [0.5, 2], "phase_deg": [90, -22.5]}',
            "utf-8",
        ),
        (
            '{"baselines": [{"antenna1": "2", "antenna2": 10, "weight": 0.5, "phase_deg": 90},'
            '{"phase_deg": "-22.5", "antenna1": 1, "antenna2": 2, "weight": 2}]}',
            "utf-8",
        ),
    ],
)
def test_every_spelling_gives_the_same_baselines(tmp_path, text, encoding):
    found = read(tmp_path, text, encoding)
    assert (found.names, found.antenna1.tolist(), found.antenna2.tolist()) == (("1", "2", "10"), [1, 0], [2, 1])
    assert_allclose(found.coherence, [0.5j, 2 * np.exp(-1j * np.pi / 8)], atol=1e-15)


def test_a_phase_without_a_unit_is_not_guessed(tmp_path):
    text = "antenna1,antenna2,phase\nb,a,1.5\n"
    with pytest.raises(DataError, match="degrees or radians"):
        read(tmp_path, text)
    with pytest.raises(DataError, match="degrees or radians"):
        read(tmp_path, text.replace("1.5", "64"))
    with pytest.raises(DataError, match="limit of 100"):
        read(tmp_path, "[" * 200_000)
    assert_allclose(read(tmp_path, text, phase_unit="RAD").coherence, np.exp(1.5j))
    with pytest.raises(UsageError, match="in deg, not rad"):
        read(tmp_path, PLAIN, phase_unit="rad")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no heading"),
        (HEADING, "no baselines"),
        ("antenna1,antenna2,weight\n1,2,3", "no phase"),
        ("antenna1,antenna2,wieght,phase_deg\n1,2,3,4", "'wieght' is unknown"),
        (PLAIN + "10,2,1,0", "line 4: the baseline 10-2 is given again"),
        (HEADING + "AA,BB,1,0\nbb,CC,1,0", "BB and bb may be one antenna"),
        (HEADING.replace(",", ";") + "1;2;1,250;90", "line 2: the comma in 1,250 may mark decimals or thousands"),
        ("antenna1,antenna2,phase (turns)\n1,2,0.5", "the phase is in turns"),
        ("antenna1,antenna2,phase_deg,phase_rad\n1,2,0,0", "phase is given twice"),
        (PLAIN + "3,3,1,0", "autocorrelations"),
        (PLAIN + "3,4,-1,0", "negative"),
        (PLAIN + "3,4,nan,0", "line 4: the weight 'nan'"),
        (PLAIN + "3,4,1", "line 4: the phase is missing"),
        (PLAIN + "3,4,0,5,90", "more values than headings"),
        ('{"antenna1": [1], "antenna2": [2, 3], "phase_deg": [0]}', "one length"),
        ("[1, 2]", "not a list of baselines"),
        ("{", "not valid JSON"),
    ],
)
def test_faults_are_named(tmp_path, text, words):
    with pytest.raises(DataError, match=words):
        read(tmp_path, text)
