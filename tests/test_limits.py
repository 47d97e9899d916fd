"""Huge and deeply nested input gets a short refusal that names the limit."""

from functools import reduce

import numpy as np
import pytest

from selfcal import DataError, UsageError, units
from selfcal._text import read_text
from selfcal.io.float_solutions import read_problem

BRACKETS = "[" * 200_000 + "1" + "]" * 200_000


def test_a_huge_or_endless_text_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("selfcal._text.MAX_TEXT_BYTES", 2 * 10**6)
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(2**32)
    for path in (tmp_path / "huge", "/dev/zero"):
        with pytest.raises(DataError, match="the limit for a text file is 2 MB"):
            read_text(path)


def test_an_archive_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("selfcal.io.float_solutions.MAX_BINARY_BYTES", 10**4)
    np.savez_compressed(tmp_path / "a.npz", estimate=np.zeros(50), covariance=np.eye(50))
    with pytest.raises(DataError, match="more than the limit"):
        read_problem(tmp_path / "a.npz")


@pytest.mark.parametrize("form", ['{"estimate": %s}', "%s", "1 2\n%s"])
def test_a_file_of_nested_brackets_is_refused(tmp_path, form):
    (tmp_path / "a").write_text(form % BRACKETS)
    with pytest.raises(DataError, match="limit of 100"):
        read_problem(tmp_path / "a")


@pytest.mark.parametrize("form", ['{"note": "%s", "estimate": [1], "covariance": [[1]]}', "# %s\n1\n1"])
def test_brackets_in_strings_and_comments_do_not_count(tmp_path, form):
    (tmp_path / "a").write_text(form % BRACKETS)
    assert read_problem(tmp_path / "a")["estimate"] == [1]


def test_a_nested_option_is_refused(command):
    for value in (BRACKETS, reduce(lambda inner, _: [inner], range(200_000), 1)):
        with pytest.raises(UsageError, match="limit of 100"):
            units.as_text(value)
        with pytest.raises(UsageError, match=r"--solint .* limit of 100"):
            units.quantity(value, "time", "--solint")
    done = command("solve", "a.ms", "--threads", "(" * 50_000)
    assert (done.returncode, "limit of 100" in done.stderr, len(done.stderr) < 200) == (2, True, True)


def test_a_refusal_quotes_only_the_ends_of_a_long_value():
    with pytest.raises(UsageError, match=r"^Cannot read --solint .{,400} units s, sec"):
        units.quantity("1" * 200_000 + "!", "time", "--solint")
