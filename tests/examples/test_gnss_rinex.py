"""The RINEX example on real pairs of receivers, as they are and with faults put in."""

import gzip
from dataclasses import replace

import numpy as np
import pytest

from tests.ambiguity.rinex import SURVEYED, Pair

pytest.importorskip("pyrtklib")
study = pytest.mark.study


@pytest.fixture
def pair(real):
    return Pair.unpacked(real, "5 km")


@pytest.fixture
def run(capsys):
    from examples.gnss_rinex import main

    def ran(pair):
        status, printed = main(pair.arguments), capsys.readouterr()
        last = printed.out.splitlines()[-1].split() if "Error" not in printed.err else []
        return status, np.array(last, float), printed.out + printed.err

    return ran


def slips(epoch, satellite, name, value):
    """No receiver flags these. Nine cycles of L1 and seven of L2 differ by only 3 mm."""
    jumps = {("G17", "L1C"): (20, 9), ("G17", "L2W"): (20, 7), ("E08", "L5Q"): (30, -1), ("G06", "L1C"): (40, 1e6)}
    start, cycles = jumps.get((satellite, name), (0, 0))
    return value + cycles * (epoch >= start)


def rising_and_setting(epoch, satellite, name, value):
    """No satellite stays throughout."""
    return None if (epoch + 7 * int(satellite[1:])) % 60 < 20 else value


def outliers(epoch, satellite, name, value):
    return value + {("G19", "C1C"): 300, ("G03", "L1C"): 0.4 * (epoch == 30)}.get((satellite, name), 0)


def half_cycle(epoch, satellite, name, value):
    return value + 0.5 * ((satellite, name) == ("G17", "L1C") and epoch >= 30)


def one_biased(epoch, satellite, name, value):
    return only("G", "12")(epoch, satellite, name, value + 0.5 * ((satellite, name) == ("G17", "L1C")))


def only(systems, bands):
    return lambda epoch, satellite, name, value: value if satellite[0] in systems and name[1] in bands else None


@pytest.mark.parametrize(
    ("change", "epochs"),
    [
        pytest.param(only("GEJ", "12578"), slice(None), id="as observed", marks=study),
        pytest.param(only("GEJ", "12578"), slice(1), id="one epoch"),
        pytest.param(slips, slice(0, 60, 5), id="slips"),
        pytest.param(rising_and_setting, slice(0, 60, 5), id="rising and setting"),
        pytest.param(outliers, slice(0, 60, 5), id="outliers"),
        pytest.param(half_cycle, slice(20, 40, 3), id="half a cycle"),
        pytest.param(one_biased, slice(0, 15, 5), id="a biased satellite"),
        pytest.param(only("E", "157"), slice(0, 60, 20), id="Galileo"),
        pytest.param(only("GEJ", "1"), slice(0, 60, 20), id="one frequency"),
    ],
)
def test_the_rover_is_at_its_surveyed_position(pair, run, change, epochs):
    status, position, text = run(pair.altered(change, epochs))
    assert status == 0, text
    assert np.linalg.norm(position - SURVEYED) < 0.03, text


def test_phases_that_hold_no_integers_are_not_fixed(pair, run):
    def biased(epoch, satellite, name, value):
        return value + (name[0] == "L") * np.random.default_rng(list((satellite + name).encode())).random()

    status, position, text = run(pair.altered(biased, slice(3)))
    assert (status, "not fixed" in text) == (1, True)
    assert np.linalg.norm(position - SURVEYED) < 1.5


def test_compressed_files_and_the_antennas_height(pair, run):
    pair = pair.altered(only("GE", "127"), slice(1))
    antenna = run(pair)[1]
    zero = f"{0:14.4f}" * 3
    raised = pair.rover.read_text().replace(zero, f"{1.5:14.4f}{zero[14:]}")
    packed = pair.rover.with_name("rover * %Y.gz")
    packed.write_bytes(gzip.compress(raised.encode()))
    marker = run(replace(pair, rover=packed))[1]
    assert antenna - marker == pytest.approx(1.5 * antenna / np.linalg.norm(antenna), abs=0.01)


def test_bad_input_is_explained(real, pair, run, tmp_path):
    other, short = Pair.unpacked(real, "3 km"), slice(3)
    (tmp_path / "notes").write_text("not observations\n" * 10)
    (tmp_path / "four").write_text(pair.rover.read_text().replace("3.04", "4.00", 1))
    rng = np.random.default_rng(0)
    for make, message in [
        (lambda: replace(pair, rover=tmp_path / "absent"), "Cannot read"),
        (lambda: replace(pair, rover=tmp_path / "notes"), "notes is not RINEX"),
        (lambda: replace(pair, rover=tmp_path / "four"), "version 2 or 3"),
        (lambda: replace(pair, rover=pair.navigation), "no observation data"),
        (lambda: replace(pair, navigation=pair.base), "no navigation data"),
        (lambda: replace(pair, rover=other.rover), "no epoch in common"),
        (lambda: replace(pair, navigation=other.navigation), "navigation file covers the day"),
        (lambda: replace(pair.altered(slips, short), marker=tuple(SURVEYED)), "not made at --base"),
        (
            lambda: pair.altered(lambda _, sat, __, value: value if sat in "G03 G06 G17" else None, short),
            "at least four",
        ),
        (lambda: pair.altered(lambda *given: given[-1] + 3 * rng.random(), short), "stand still"),
    ]:
        status, _, text = run(make())
        assert status == 1
        assert message in text
    with pytest.raises(SystemExit, match="2"):
        run(replace(pair, marker=(35.3, 139.5, 40)))
