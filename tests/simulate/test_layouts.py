import numpy as np
import pytest

from selfcal.errors import DataError, UsageError
from selfcal.simulate.layouts import make_layout, read_layout

TEXT = (
    "# X Y Z diameter name\n-1601614.06 -5042001.68 3554652.46 25 W08 ALT-AZ\n-1602592.8 -5042055.0 3554140.6 18 E08\n"
)


@pytest.mark.parametrize(
    ("name", "count", "first", "kilometres"),
    [
        ("vlaa.itrf.txt", 27, "vla-00", 36.4),
        ("vlad.itrf.txt", 27, "vla-00", 1.03),
        ("meerkat.itrf.txt", 64, "M000", 7.7),
        ("skamid197.itrf.txt", 197, "ANT-0", 157),
        ("wsrt.itrf.txt", 14, "ANT-0", 2.7),
        ("vlba.itrf.txt", 10, "BR", 8611),
        ("lofar.cfg", 134, "CS001LBA", 1292),
        ("alma_c8-3.enu.txt", 43, "A00", 0.5),
        ("alma_c8-6.enu.txt", 43, "A00", 2.5),
        ("skalow_aa2.enu.txt", 64, "A00", 39),
        ("skalow_aa4.enu.txt", 512, "A00", 73.4),
        ("EHT2017.txt", 8, "PV", 11_400),
    ],
)
def test_real_layouts_have_their_known_size(data_dir, name, count, first, kilometres):
    layout = make_layout(data_dir / "layouts" / name)
    assert (len(layout.names), layout.names[0]) == (count, first)
    assert layout.longest_baseline == pytest.approx(1e3 * kilometres, rel=0.03)


def test_antennas_are_chosen_by_name_and_number(data_dir):
    path = data_dir / "layouts" / "lofar.cfg"
    assert make_layout(path, select="cs*hba0", antennas=2).names == ("CS001HBA0", "CS002HBA0")
    with pytest.raises(UsageError, match="has 134 antennas"):
        make_layout(path, antennas=200)


@pytest.mark.parametrize(("name", "kilometres"), [("y", (3, 4)), ("core", (1, 4)), ("vlbi", (4000, 8000))])
def test_built_in_arrays_stand_on_the_ground(name, kilometres):
    layout = make_layout(name, antennas=14)
    assert len(np.unique(layout.positions, axis=0)) == 14
    np.testing.assert_allclose(np.linalg.norm(layout.positions, axis=1), 6.371e6, rtol=1e-3)
    assert kilometres[0] < layout.longest_baseline / 1e3 < kilometres[1]


def test_local_positions_are_east_north_and_up(tmp_path):
    (tmp_path / "a.txt").write_text("10 20 30\n-1.5e1 5\n")
    expected = np.array([[6_378_167.0, 10, 20], [6_378_137.0, -15, 5]])
    np.testing.assert_allclose(read_layout(tmp_path / "a.txt", site=(0, 0)).positions, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "  # note\r\n\r\n").encode(),
        TEXT.removeprefix("# ").replace(" ", ",").encode(),
        TEXT.replace(" ", "\t").encode(),
    ],
)
def test_other_spellings_give_the_same_layout(tmp_path, raw):
    (tmp_path / "a.txt").write_bytes(raw)
    layout = read_layout(tmp_path / "a.txt")
    assert (layout.names, layout.diameters.tolist()) == (("W08", "E08"), [25, 18])
    assert layout.positions[1].tolist() == [-1602592.8, -5042055.0, 3554140.6]


@pytest.mark.parametrize("line", ["12", "1.0 2.0 oops", "10,5 20,25", "10,5;20,25", "1 nan 3", "5e6 5e6 5e6", "10 20"])
def test_a_bad_line_is_named(tmp_path, line):
    (tmp_path / "a.txt").write_text(TEXT + line)
    with pytest.raises(DataError, match="line 4"):
        read_layout(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("id,east,north,up\n1,0.0,0.0,0.0\n2,1113.2,110.6,0.0", "2"),
        ("1 0 0 0\n2 1113.2 110.6 0\n3 5 5 0", "2"),
        ("Pads of 2020\nNorth (km);East (km)\n0;0\n0,1106;1,1132\n;", "A01"),
        ('"name","east","north"\n"Old Mill",0,0\n"Farm, #2",1113.2,110.6', "Farm, #2"),
        ("Station name\tup\tnorth\teast\nOld Mill\t\t0\t0\nLow Farm\t0\t110.6\t1113.2", "Low Farm"),
        ("name,east,north\n-,km,m\na,0,0\nb,1.1132,110.6\nTotal,1.1132,110.6", "b"),
        ("east north name\n0 0 A#0\n1113,2 110,6 A#1 # new", "A#1"),
        ("'Old Mill' 0 0 0\n'Low Farm' 1113.2 110.6 0", "Low Farm"),
        ("# longitude latitude height\n0 0 0\n0.01 0.001 0", "A01"),
        ("# x y z in metres of the pads\n0 0 0 12 P1\n1113.2 110.6 0 12 P2", "P2"),
    ],
)
def test_layouts_are_read_by_their_headings(tmp_path, text, name):
    (tmp_path / "a.txt").write_text(text)
    layout = read_layout(tmp_path / "a.txt", site=(0, 0))
    assert layout.names[1] == name and "Total" not in layout.names
    assert layout.positions[1] - layout.positions[0] == pytest.approx([0, 1113.2, 110.6], abs=0.2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("east,north,up\n,25.0,0.0", "line 2: east is empty"),
        ("n/a,25.0,0.0\n10.0,20.0,0.0", "line 2: not an antenna position like those above"),
        ("east;north\n1,250;20", "decimals or thousands"),
        ("1,601,614.06 5,042,001.68 3,554,652.46", "decimals or thousands"),
        ("1.0,,3.0", "line 1: a value is missing"),
        ("east(ft) north(ft)\n1 2", "ft, which is unknown"),
        ("20.00 -30.000 900\n20.01 -29.999 900", "metres or degrees"),
        ("# coordsys=UTM\n627801 6353100 5029", "UTM"),
    ],
)
def test_an_ambiguous_layout_is_refused(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(DataError, match=cause):
        read_layout(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("comment", "site", "longitude"),
    [("observatory=ALMA", None, -67.75), ("COFA=10,-20", None, 10), ("observatory=ALMA", (0, 0), 0)],
)
def test_a_casa_layout_stands_at_its_observatory(tmp_path, comment, site, longitude):
    (tmp_path / "a.cfg").write_text(f"# {comment}\n# coordsys=LOC\n-30 -70 0 12 P1\n40 -20 0 12 P2\n")
    assert np.degrees(read_layout(tmp_path / "a.cfg", site=site).site[0]) == pytest.approx(longitude, abs=0.01)


def test_an_unknown_observatory_needs_its_site(tmp_path):
    (tmp_path / "a.cfg").write_text("# observatory=Elsewhere\n# coordsys=LOC\n-30 -70 0 12 P1\n40 -20 0 12 P2\n")
    with pytest.raises(DataError, match=r"Elsewhere.*--site"):
        read_layout(tmp_path / "a.cfg")
