import json
from dataclasses import replace

import numpy as np
import pytest

from selfcal import DataError, UsageError, write_gains
from selfcal.cli.plot import command as plot
from tests.io.made_gains import made_gains


@pytest.fixture
def table(tmp_path):
    write_gains(made_gains(), tmp_path / "gains.tbl")
    return tmp_path / "gains.tbl"


def test_our_table_shows_its_verdicts_too(command, table, tmp_path):
    done = command("plot", table, "--out", tmp_path / "gains.svg", "--antenna", "ea01,3", "--spw", "2", "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["shown"] == ["phase", "amplitude", "margin"]
    drawn = (tmp_path / "gains.svg").read_text()
    assert [name in drawn for name in ("ea00", "ea01", "ea02", "ea03")] == [False, True, False, True]


@pytest.mark.parametrize(("name", "axis"), [("sma.bcal", "frequency (GHz)"), ("lofar_diagonal.h5", "time since 20")])
def test_other_programs_tables(real, tmp_path, name, axis):
    plot([real(f"caltables/{name}")], tmp_path / "gains.svg", show="phase", antenna="1")
    assert axis in (tmp_path / "gains.svg").read_text()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"show": "leakage"}, UsageError, "phase, amplitude, delay, tec, rate and margin"),
        ({"against": "uv"}, UsageError, "time or frequency"),
        ({"antenna": "nobody"}, DataError, "No antenna matches"),
        ({"divide": True}, UsageError, "two tables, not 1"),
        ({"spw": "1"}, DataError, "It has: 0, 2"),
    ],
)
def test_wrong_calls_write_nothing(table, tmp_path, options, error, words):
    with pytest.raises(error, match=words):
        plot([table], tmp_path / "gains.png", **options)
    assert not (tmp_path / "gains.png").exists()


@pytest.mark.parametrize("divide", [False, True])
def test_two_tables_are_overlaid_or_divided(tmp_path, monkeypatch, divide):
    first = made_gains(hands=1, windows=(0,), flagged=0)
    (part,) = first.solutions
    second = replace(first, solutions=(replace(part, gain=part.gain / 2),))
    write_gains(first, tmp_path / "a.tbl")
    write_gains(second, tmp_path / "b.tbl")
    figures = []
    monkeypatch.setattr("selfcal.report.files.save", lambda drawn, *_, **__: figures.extend(drawn))
    plot([tmp_path / "a.tbl", tmp_path / "b.tbl"], tmp_path / "gains.png", antenna="ea02", divide=divide)
    _, amplitudes = figures[0].axes
    own = np.abs(part.gain[:, 0, 2, 0])
    drawn = [line.get_ydata() for line in amplitudes.lines]
    np.testing.assert_allclose(drawn, [np.full(5, 2)] if divide else [own, own / 2], rtol=1e-5)
    assert divide or [text.get_text() for text in amplitudes.get_legend().get_texts()] == ["a.tbl", "b.tbl"]
