import json
import os
import pty
import subprocess
import sys

import pytest

from selfcal.cli import COMMANDS
from tests.sets import digest, flag_rows, small_set


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("errors")
    small_set(folder / "good.ms")
    small_set(folder / "bare.ms", model=None)
    flag_rows(small_set(folder / "flagged.ms").metadata.path, lambda first, *_: first >= 0)
    (small_set(folder / "torn.ms").metadata.path / "table.dat").write_bytes(b"\xbe\xbe")
    (folder / "notes.txt").write_text("no visibilities here")
    return folder


@pytest.mark.parametrize(
    ("call", "code", "words"),
    [
        ("run absent.ms --out new", 1, ["absent.ms does not exist", "Give the path"]),
        ("run flagged.ms --out new", 1, ["is flagged", "Restore"]),
        ("solve bare.ms --out new", 1, ["no MODEL_DATA", "--model point"]),
        ("solve flagged.ms --out new", 1, ["is flagged", "Restore"]),
        ("solve good.ms --solint 30 --out new", 2, ["no unit", "30s"]),
        ("solve good.ms --scan 9 --out new", 1, ["--scan 9 selects no data"]),
        ("solve torn.ms --out new", 1, ["Cannot open", "Restore"]),
        ("inspect notes.txt", 1, ["neither a Measurement Set nor"]),
        ("apply good.ms", 2, ["No gain table"]),
        ("image good.ms --size 1000000 --out new", 2, ["8192 pixels"]),
    ],
)
def test_an_error_is_short_names_the_remedy_and_writes_nothing(command, folder, call, code, words):
    before = digest(folder), sorted(folder.iterdir())
    done = command(*call.split(), cwd=folder)
    lines = [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
    assert (done.returncode, done.stdout, len(lines)) == (code, "", 1)
    assert all(word in lines[0] for word in words)
    assert (digest(folder), sorted(folder.iterdir())) == before


def test_debug_shows_the_traceback(command, folder):
    assert "Traceback" in command("inspect", "absent.ms", "--debug", cwd=folder).stderr


def imported(*arguments, cwd=None):
    call = [sys.executable, "-X", "importtime", *map(str, arguments)]
    done = subprocess.run(call, capture_output=True, text=True, cwd=cwd, check=True)
    return done.stdout, {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}


def test_help_lists_every_command_and_imports_nothing_heavy():
    text, modules = imported("-m", "selfcal", "--help")
    assert all(f"\n  {name} " in text for name in COMMANDS)
    assert not modules & {"numpy", "numba", "casacore"}


def test_solve_prints_one_object_and_pays_only_for_what_it_uses(folder, tmp_path):
    text, modules = imported("-m", "selfcal", "solve", "good.ms", "--out", tmp_path / "g.tbl", "--json", cwd=folder)
    assert json.loads(text).items() >= {"solutions": 12, "certified": 12, "ambiguous": 0, "flagged_fraction": 0}.items()
    assert not modules & {"matplotlib", "ducc0", "dask", "distributed", "astropy", "h5py"}


def test_the_mathematics_imports_without_files_or_figures():
    code = "import selfcal.ambiguity.network, selfcal.lattice; selfcal.solve_phases, selfcal.find_minima"
    assert not imported("-c", code)[1] & {"casacore", "matplotlib"}


def test_a_terminal_gets_a_progress_bar(folder, tmp_path):
    screen, terminal = pty.openpty()
    call = [sys.executable, "-m", "selfcal", "solve", "good.ms", "--out", tmp_path / "g.tbl", "--json"]
    done = subprocess.run(call, stdout=subprocess.PIPE, stderr=terminal, cwd=folder, env=os.environ | {"TERM": "xterm"})
    assert b"Solving" in os.read(screen, 10_000)
    assert json.loads(done.stdout)["solutions"] == 12
    os.close(screen)
    os.close(terminal)
