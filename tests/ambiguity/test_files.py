import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import typer
from scipy.io import savemat
from scipy.sparse import csc_array
from typer.testing import CliRunner

from selfcal.cli import ambiguity as cli
from selfcal.errors import DataError, UsageError
from selfcal.io.float_solutions import read_problem
from tests.ambiguity.vectors import DELFT, ROUNDED, shown


@pytest.fixture
def write(tmp_path):
    def written(content, encoding="utf-8"):
        path = tmp_path / "problem"
        text = content if isinstance(content, str) else json.dumps(content, default=np.ndarray.tolist)
        path.write_bytes(text.encode(encoding))
        return path

    return written


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2.25\n2 0.5\n0.5 3\n",
        "Epoch 7\r\na,b\r\n1.5, -2.25,\r\n,,\r\n2,.5\r\n+0.5,3  # metres\r\n",
        "% from MATLAB\n1.5\t2\t5e-1\n\n-2.25\t5.0D-01\t3",
        '"1,5";"-2,25"\n2;0,5\n0,5;3',
        "estimate:\n1.5 -2.25\ncovariance:\n2 0.5\n0.5 3\n",
        "sat,float,E02,E09\nE02,1.5,2,0.5\nE09,-2.25,0.5,3",
        ",G05-G12,G07-G12\nfloat,1.5,-2.25\nG05-G12,2,0.5\nG07-G12,0.5,3",
        "mean,1.5,-2.25#cycles\nG05,2,0.5%m\nG07,0.5,3",
        "1.5 -2.25\nG05 2 0.5\nG07 0.5 3",
        "G05 1C 1.5 2 0.5\nG05 2W -2.25 0.5 3",
        "PRN float q1 q2\n5 1.5 2 0.5\n12 -2.25 0.5 3",
        "# name: ahat\n1.5\n-2.25\n\n# name: Qahat\n2 0.5\n0.5 3",
        '{"a_hat": [1.5, -2.25], "Q_ahat": [[2, 0.5], [0.5, 3]]}',
        "1,5 -2,25\n2 0,5\n0,5 3",
        '{"estimate": [[1.5], [-2.25]], "covariance": [[2, 0.5], [0.5, 3]], "note": "a column"}',
    ],
)
def test_every_spelling_gives_the_same_numbers(write, text, encoding):
    arrays = read_problem(write(text, encoding))
    assert (arrays["estimate"].tolist(), arrays["covariance"].tolist()) == ([1.5, -2.25], [[2, 0.5], [0.5, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("1 2\n2 0\n0 3x", "line 3: '3x' is not a number"),
        ("1 2\nNA 0\nNA 3", "line 2: 'NA' is not a number"),
        ("#DIV/0!,1,2\n1,2,3", "line 1: '#DIV/0!' is not a number"),
        ('// a comment\n{"estimate": [1], "covariance": [[1]]}', "line 1: not valid JSON"),
        ("1 2\n2\n0 3", "line 2: 1 numbers"),
        ("1,,2\n1,2,0\n1,0,3", "'' is not a number"),
        ("2 0\n0 3", "2 rows of 2 numbers"),
        ("nan 2\n2 0\n0 3", "estimate is not finite"),
        ("1,234;2\n2;0\n0;3", "decimals or thousands"),
        ("1.5 2 0.5\nE09 0.5 3\n1 2 3\n4 5 6", "line 2: 'E09' is not a number. Labels"),
        ('{"ahat": [1], "afloat": [2], "Q": [[1]]}', "both ahat and afloat"),
        pytest.param('{"estimate": ' + "[" * 100_000 + "]" * 100_000 + "}", "nested too deeply", id="deep"),
        pytest.param('{"estimate": [' + "9" * 5000 + '], "covariance": [[1]]}', "estimate is not finite", id="huge"),
        ("MATLAB 7.3 MAT-file".ljust(124) + "\0\2IM", "MATLAB file.*version 7.3.*save -v7"),
        ("MATLAB 5.0 MAT-file, cut short", "MATLAB file"),
        ('{"estimate": [1]', "not valid JSON"),
        ('{"ahat": [1], "covariance": [[1]]}', "no estimate.*holds ahat"),
        ('{"estimate": [1], "estimate": [2], "covariance": [[1]]}', "twice"),
        ('{"estimate": [null], "covariance": [[1]]}', "estimate is not finite"),
        ('{"estimate": [1], "covariance": [[1]], "parameters": [0]}', "no parameter_covariance"),
    ],
)
def test_a_bad_file_is_explained(write, text, message):
    with pytest.raises(DataError, match=message):
        read_problem(write(text))


def test_npz_is_read_but_never_unpickled(tmp_path):
    path = tmp_path / "problem.npz"
    np.savez(path, estimate=DELFT[0], covariance=DELFT[1])
    np.testing.assert_array_equal(read_problem(path)["covariance"], DELFT[1])
    np.savez(path, estimate=DELFT[0].astype(object), covariance=DELFT[1])
    with pytest.raises(DataError, match="plain arrays"):
        read_problem(path)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ({"ahat": np.c_[DELFT[0]], "Qahat": DELFT[1], "a": [5, 3, 4]}, {"do_compression": True}),
        ({"a": DELFT[0], "Q": DELFT[1]}, {"format": "4"}),
        ({"estimate": DELFT[0], "covariance": csc_array(DELFT[1])}, {}),
        ({"epoch": {"afloat": DELFT[0], "Qa": DELFT[1]}}, {}),
    ],
)
def test_matlab_files_are_read(tmp_path, content, options):
    savemat(tmp_path / "a.mat", content, **options)
    np.testing.assert_equal(read_problem(tmp_path / "a.mat"), {"estimate": DELFT[0], "covariance": DELFT[1]})


@pytest.mark.parametrize("name", ["Qab", "Qba"])
def test_the_name_of_a_cross_covariance_says_which_way_it_lies(tmp_path, name):
    cross = np.array([[0.1, 0.2], [0.3, 0.4]])
    arrays = {"ahat": [1, 2], "Qahat": np.eye(2), "bhat": [3, 4], "Qbhat": np.eye(2)}
    savemat(tmp_path / "a.mat", arrays | {name: cross if name == "Qab" else cross.T})
    np.testing.assert_equal(read_problem(tmp_path / "a.mat")["cross_covariance"], cross)


def typed(*words):
    app = typer.Typer()
    app.command()(cli.command)
    return CliRunner().invoke(app, list(map(str, words)))


def test_the_command_fixes_and_warns(write, caplog):
    summary = json.loads(typed(write({"estimate": DELFT[0], "covariance": DELFT[1]}), "--json").stdout)
    assert (summary["points"], summary["costs"]) == ([[5, 3, 4], [6, 4, 4]], shown([0.218331, 0.307273]))
    assert (summary["values"], summary["success_rate"]) == ([5, 3, 4], shown(0.032480))
    assert "may well be wrong" in caplog.text


@pytest.mark.parametrize("method", cli.METHODS)
@pytest.mark.parametrize("biased", [False, True])
def test_integers_that_contradict_their_covariance_draw_a_warning(write, caplog, method, biased):
    path = write({"estimate": [7.42 if biased else 7.01, -3.01, 11.0], "covariance": 2e-4 * np.eye(3)})
    summary = json.loads(typed(path, "--method", method, "--json").stdout)
    assert summary["consistent"] != biased == ("do not fit the covariance" in caplog.text)
    if method in ("failure-rate", "aperture", "partial"):
        assert (summary["fixed"], summary["values"][0]) == ((0, 7.42) if biased else (3, 7))


@pytest.mark.parametrize(("variance", "mean_square"), [(1.0, 1 + 0.3**2), (1e-4, 1 + 30**2)])
def test_parameters_claim_no_precision_from_doubtful_integers(write, variance, mean_square):
    reals = {"parameters": [0], "parameter_covariance": [[1.0]], "cross_covariance": [0.999999 * variance**0.5]}
    summary = json.loads(typed(write({"estimate": [0.3], "covariance": [[variance]], **reals}), "--json").stdout)
    assert summary["parameter_covariance"] == [[pytest.approx(mean_square, rel=1e-4)]]


def test_a_ratio_may_be_typed_as_the_help_shows_it(write):
    words = write({"estimate": DELFT[0], "covariance": DELFT[1]}), "--method", "ratio", "--json", "--max-ratio"
    assert json.loads(typed(*words, "1/3").stdout)["threshold"] == 1 / 3
    assert typed(*words, "1/0").exit_code == 2


def test_a_filters_nearly_symmetric_covariance_is_averaged(write):
    skew = 1e-4 * (np.tri(3, k=-1) - np.tri(3, k=-1).T)
    summary = json.loads(typed(write({"estimate": DELFT[0], "covariance": DELFT[1] * (1 + skew)}), "--json").stdout)
    assert summary["costs"] == shown([0.218331, 0.307273])


@pytest.mark.parametrize("method", cli.METHODS)
def test_every_method_fixes_a_precise_problem_and_conditions_on_it(write, capsys, method):
    reals = {"parameters": [10.0], "parameter_covariance": [[1.0]], "cross_covariance": [0.05, 0]}
    path = write({"estimate": [3.1, -7.05], "covariance": 0.005 * np.eye(2), **reals})
    cli.command(path, method, as_json=True)
    summary = json.loads(capsys.readouterr().out)
    assert (summary["values"], summary["parameters"]) == (shown([3, -7]), shown([9]))
    cli.command(path, method)
    assert "Parameters     9" in capsys.readouterr().out


def test_the_example_finds_its_baseline():
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "integer_ambiguity.py"))
    np.testing.assert_array_equal(names["solution"].values, names["cycles"])
    assert names["fixed"].parameters == pytest.approx(names["baseline"], abs=0.02)


def test_declined_and_partial_fixes_are_shown_as_such(write, capsys):
    path = write({"estimate": ROUNDED[0], "covariance": ROUNDED[1]})
    cli.command(path, "ratio", max_ratio=0.5)
    text = capsys.readouterr().out
    assert all(part in text for part in ("-0.570000 0.290000 0.590000", "0 of 3", "failed at threshold 0.5"))
    cli.command(path, "partial", success_rate=0.8)
    assert capsys.readouterr().out.count("combination") == 2
    with pytest.raises(UsageError, match=r"--max-ratio does not apply.*--method ratio"):
        cli.command(path, max_ratio=0.5)
