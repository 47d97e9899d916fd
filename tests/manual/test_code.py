"""The manual's Python runs, and the command takes every call that the manual shows."""

import re
import shlex

import numpy as np
import pytest

import selfcal
from selfcal.cli import COMMANDS
from selfcal.simulate import measurement_set
from tests.manual.options import command_of
from tests.manual.test_pages import PAGES

OF_OTHER_PROGRAMS = ("applycal(",)
ELSEWHERE = ("networks.md", "minima.md", "scripting.md")
"""Pages whose code has tests that check its output too."""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def given_names():
    """What the examples take for the reader's own."""
    first, second = np.triu_indices(5, 1)
    coherence = np.exp(0.3j * np.random.default_rng(0).normal(size=10))
    model = np.zeros((64, 64))
    model[32, 32] = 1
    return {"selfcal": selfcal, "antenna1": first, "antenna2": second, "coherence": coherence, "model": model}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.name not in ELSEWHERE],
    ids=lambda page: page.name,
)
def test_the_python_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    measurement_set("data.ms", antennas=7, integrations=6, channels=2, phases="gentle", noise=0.05)
    selfcal.solve("data.ms", model="point", out="gains.tbl")
    names = given_names()
    for block in blocks(page, "python"):
        if not block.startswith(OF_OTHER_PROGRAMS):
            block = block.replace("size=512", "size=64").replace(
                "imager=imager", "imager=imager, size=64, overwrite=True"
            )
            exec(block, names)
    assert len(names) > len(given_names()) or page.name == "tables.md"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manuals_calls_of_a_command_parse(name):
    text = "\n".join(block for page in PAGES for block in blocks(page, "(?:sh|console)")).replace("\\\n", " ")
    calls = re.findall(rf"(?m)^(?:\$ |.*&& )?selfcal {name}\b(.*)", text)
    assert calls
    for call in calls:
        command_of(name).make_context(name, shlex.split(call, comments=True))
