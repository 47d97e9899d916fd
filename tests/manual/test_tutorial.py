"""The tutorials run on their real files, and do what they say. That on VLBI is in tests/sparse/test_run.py."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import selfcal
from tests.manual.options import PAGE, command_of

VLA = "day2_TDEM0003_10s_norx_1src_1spw.ms"
EHT = "SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits"


@pytest.fixture
def follow(real, tmp_path, monkeypatch):
    """follow(page, file, name) runs a page's commands and Python in order, and gives the names that it defined."""
    monkeypatch.chdir(tmp_path)

    def run(page, file, name):
        real(file).rename(name)
        names = {}
        for language, block in re.findall(r"```(sh|python)\n(.*?)```", PAGE.with_name(page).read_text(), re.DOTALL):
            if language == "python":
                exec(block, names)
                continue
            for line in block.splitlines():
                program, command, *arguments = shlex.split(line, comments=True)
                assert program == "selfcal"
                assert not command_of(command).main(arguments, standalone_mode=False)
        return names

    return run


def test_the_first_run(follow):
    follow("tutorial.md", VLA, "vla.ms")
    result, phases = (json.loads(Path(name, "summary.json").read_text()) for name in ("result", "phases"))
    assert result["verdict"].startswith("Noise-limited")
    assert any("no absolute position" in warning for warning in result["warnings"])
    assert phases["quality"] == "limited"
    assert Path("result/image.pbcor.fits").exists()
    assert Path("natural/image.fits").exists()


def test_the_choice_between_minima(follow, capsys):
    names = follow("minima.md", EHT, "m87.uvfits")
    printed, minima = capsys.readouterr().out, names["minima"]
    assert all(text in printed for text in ("781 solutions", "Interval 390 at 2017-04-11 03:14:05", "7.30°", "7.66°"))
    assert float(re.search(r"(\S+) +AA-AZ-LM", printed)[1]) > 100

    stations = [list(minima.names).index(name) for name in ("AZ", "LM")]
    phases = np.degrees([each.refined_phases[stations] for each in minima])
    assert phases == pytest.approx(np.array([[-26, 0], [173, -51]]), abs=0.6)
    part = names["gains"].solutions[0]
    scan = (part.scan == part.scan[390]) & (part.time != part.time[390])
    around = np.degrees(np.angle(part.gain[scan][:, 0, stations, 0]))
    assert [*around.min(axis=0), *around.max(axis=0)] == pytest.approx([-20, -23, 39, -7], abs=0.6)

    for rival in (names["rival"], selfcal.read_gains("rival.h5")):
        assert selfcal.minima(rival, interval=390).verdict == selfcal.Verdict.CHOSEN
    best, rival = selfcal.read("best.uvfits"), selfcal.read("rival.uvfits")
    changed = ~np.isclose(best.data, rival.data, atol=1e-4, equal_nan=True).all(axis=(1, 2))
    assert best.time[changed] == pytest.approx(minima.time, abs=1)
    assert changed.any()


def test_the_script(follow):
    names = follow("scripting.md", VLA, "vla.ms")
    assert names["second"].rms < names["first"].rms / 2
    assert names["second"].restored.shape == (128, 128)
