"""The tutorial's commands do what it says."""

import json
import re
import shlex

import pytest

from tests.manual.options import PAGE


@pytest.mark.study
def test_the_tutorial_works(command, tmp_path):
    for line in re.findall(r"(?m)^selfcal (.*)", PAGE.with_name("tutorial.md").read_text()):
        done = command(*shlex.split(line), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    result, phases = (json.loads((tmp_path / name / "summary.json").read_text()) for name in ("result", "phases"))
    assert result["verdict"].startswith("Noise-limited")
    assert phases["verdict"].startswith("Limited by amplitudes")
    assert (tmp_path / "result" / "image.pbcor.fits").exists()
    assert (tmp_path / "natural" / "image.fits").exists()
