import json
import resource
from dataclasses import replace

import h5py
import numpy as np
import pytest

from selfcal.errors import DataError, UsageError
from selfcal.gains.mixing import jones_of
from selfcal.gains.table import ANY_WINDOW
from selfcal.io.gain_files import read_gains, write_gains
from selfcal.io.tables import open_table, read_metadata
from tests.io.made_gains import START, assert_same, made_gains, made_metadata

NAMES = ["gains.tbl", "gains.h5"]


def foreign_h5parm(path, **tables):
    """Write solution tables, each given as its title, its values and its axes in order."""
    with h5py.File(path, "w") as file:
        for name, (title, values, axes) in tables.items():
            group = file.create_group(f"sol000/{name}")
            group.attrs["TITLE"] = title
            group.update(axes | {"val": values, "weight": values != 9})
            group["val"].attrs["AXES"] = ",".join(axes)
    return path


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("hands", "per_channel", "kind"), [(2, False, "G"), (1, False, "T"), (2, True, "B"), (1, True, "B")]
)
def test_everything_comes_back(tmp_path, name, hands, per_channel, kind):
    gains = made_gains(hands=hands, per_channel=per_channel)
    gains.solutions[0].group[2:, :, 1] = 1
    write_gains(gains, tmp_path / name)
    found = read_gains((tmp_path / name).rename(tmp_path / "moved"))
    assert (found.kind, found.settings, found.summary()) == (kind, gains.settings, gains.summary())
    for one, other in zip(found.solutions, gains.solutions, strict=True):
        assert_same(one, other)
    for item in ("telescope", "antenna_names", "fields", "antenna_positions", "dish_diameters"):
        np.testing.assert_equal(getattr(found.metadata, item), getattr(gains.metadata, item))
    assert [window.frame for window in found.metadata.windows] == ["TOPO", "TOPO", "LSRK"]


@pytest.mark.parametrize(
    ("name", "kind", "windows", "cell"),
    [
        ("sma_phase.gcal", "G", 2, (1, 9, 2)),
        ("sma_amp.gcal", "G", 12, (1, 9, 2)),
        ("sma.tcal", "T", 1, (1, 9, 1)),
        ("sma.bcal", "B", 12, (512, 9, 2)),
    ],
)
def test_real_casa_tables_are_read_row_for_row_and_written_again(real, tmp_path, name, kind, windows, cell):
    path = real(f"caltables/{name}")
    gains = read_gains(path)
    assert (gains.kind, len(gains.solutions), gains.solutions[0].gain.shape[1:]) == (kind, windows, cell)
    assert [name.lower() for name in gains.metadata.antenna_names[:2]] == ["", "ant1"]
    parts = {part.window: part for part in gains.solutions}
    with open_table(path) as table:
        rows = [table.getcol(column) for column in ("SPECTRAL_WINDOW_ID", "TIME", "ANTENNA1", "CPARAM", "FLAG")]
    assert sum(part.gain[:, 0, :, 0].size for part in parts.values()) == len(rows[0])
    for window, time, antenna, gain, flag in list(zip(*rows, strict=True))[::5]:
        place = parts[window].time.tolist().index(time), slice(None), antenna
        assert np.array_equal(parts[window].flag[place], flag)
        assert np.array_equal(parts[window].gain[place], np.where(flag, 1, gain))
    for copy in NAMES:
        write_gains(gains, tmp_path / copy)
        found = read_gains(tmp_path / copy)
        assert found.metadata.antenna_names == gains.metadata.antenna_names
        for one, other in zip(found.solutions, gains.solutions, strict=True):
            assert_same(one, other)


def test_a_real_diagonal_h5parm(data_dir, tmp_path):
    path = data_dir / "caltables" / "lofar_diagonal.h5"
    gains = read_gains(path)
    (part,) = gains.solutions
    assert (gains.by_name, part.window, part.gain.shape) == (True, ANY_WINDOW, (48, 12, 29, 2))
    with h5py.File(path) as file:
        expected = file["sol000/amplitude000/val"][()] * np.exp(1j * file["sol000/phase000/val"][()])
        assert list(gains.metadata.antenna_names) == [name.decode() for name in file["sol000/phase000/ant"]]
    np.testing.assert_allclose(part.gain, expected[:, :, :, 0], rtol=1e-6)
    write_gains(gains, tmp_path / "copy.h5")
    assert_same(read_gains(tmp_path / "copy.h5").solutions[0], part)
    with pytest.raises(UsageError, match=r"\.h5"):
        write_gains(gains, tmp_path / "copy.tbl")


def test_h5parm_axes_are_followed_and_unlike_grids_are_joined(tmp_path):
    phase = np.array([[[0.1, 0.2, 9], [0.4, 0.5, np.nan]], [[1.1, 1.2, 1.3], [1.4, 1.5, 1.6]]])
    path = foreign_h5parm(
        tmp_path / "a.dat",
        a=("amplitude", np.array([[2.0, 3.0], [4.0, 5.0]]), {"time": [12.0, 31.0], "ant": [b"two", b"one"]}),
        b=("phase", phase, {"pol": [b"LL", b"RR"], "ant": [b"one", b"two"], "time": [30.0, 20.0, 10.0]}),
    )
    gains = read_gains(path)
    (part,) = gains.solutions
    assert (gains.metadata.antenna_names, part.time.tolist()) == (("two", "one"), [10, 20, 30])
    np.testing.assert_allclose(part.gain[:, 0, 1, 0], [3 * np.exp(1.3j), 3 * np.exp(1.2j), 5 * np.exp(1.1j)], rtol=1e-6)
    assert np.argwhere(part.flag).tolist() == [[0, 0, 0, 1], [0, 0, 1, 1]]


def test_full_jones_matrices_of_lofar_are_read(data_dir):
    (part,) = read_gains(path := data_dir / "caltables" / "lofar_fulljones.h5").solutions
    with h5py.File(path) as file:
        stored = file["sol000/amplitude000/val"][:, :, :, 0] * np.exp(1j * file["sol000/phase000/val"][:, :, :, 0])
    good = ~part.flag.any(axis=-1)
    assert good.mean() > 0.5
    np.testing.assert_allclose(jones_of(part).reshape(stored.shape)[good], stored[good], atol=1e-5)


def test_other_kinds_are_refused_by_name(data_dir, real, tmp_path):
    axes = {"time": [1.0], "ant": [b"a"], "dir": [b"x", b"y"]}
    (tmp_path / "cut.h5").write_bytes((data_dir / "caltables" / "lofar_diagonal.h5").read_bytes()[:50_000])
    write_gains(made_gains(), tmp_path / "cut.tbl")
    (tmp_path / "cut.tbl" / "table.f0i").write_bytes(b"")
    causes = {
        real("vla_ragged.ms"): "Measurement Set, not a gain table",
        foreign_h5parm(tmp_path / "a.h5", a=("phase", np.zeros((1, 1, 2)), axes)): "several directions",
        foreign_h5parm(tmp_path / "b.h5", a=("rotation", np.zeros((1, 1, 2)), axes)): "rotation solutions",
        foreign_h5parm(tmp_path / "c.h5"): "0 solution sets",
        tmp_path / "cut.h5": "not a sound H5parm",
        tmp_path / "cut.tbl": "complete copy",
        data_dir / "mojave.uvfits": "neither",
        tmp_path: "neither",
        tmp_path / "absent": "No such file",
    }
    for path, cause in causes.items():
        with pytest.raises(DataError, match=cause):
            read_gains(path)


def test_subtables_are_copied_from_the_set_unless_it_differs(real, tmp_path):
    metadata = read_metadata(real("vla_ragged.ms"))
    renamed = replace(metadata, antenna_names=("a", "b", "c", "d"))
    with open_table(metadata.path / "ANTENNA") as table:
        stations = table.getcol("STATION")
    for source, expected in [(metadata, stations), (renamed, ["a", "b", "c", "d"])]:
        write_gains(made_gains(source, windows=(1,)), tmp_path / "gains.tbl")
        with open_table(tmp_path / "gains.tbl" / "ANTENNA") as table:
            assert table.getcol("STATION") == expected
        with open_table(tmp_path / "gains.tbl" / "SPECTRAL_WINDOW") as table:
            assert (table.getcol("NUM_CHAN").tolist(), table.getcol("FLAG_ROW").tolist()) == ([1, 1], [True, False])
    assert [len(window.frequency) for window in read_metadata(metadata.path).windows] == [2, 4]


def test_windows_share_the_times_of_an_h5parm_where_their_intervals_overlap(tmp_path):
    first, second = made_gains(flagged=0).solutions
    (later,) = made_gains(time=second.time[[0, 2, 3]] + 1, windows=(2,), flagged=0).solutions
    write_gains(replace(made_gains(), solutions=(first, later)), tmp_path / "gains.h5")
    with h5py.File(tmp_path / "gains.h5") as file:
        assert (file["sol000/phase000/time"][()] - START).tolist() == [0.5, 10, 20.5, 30.5, 40]
        assert file["sol000/phase000/weight"][:, 1, 0, 0, 0].tolist() == [1, 0, 1, 1, 0]
    assert_same(read_gains(tmp_path / "gains.h5").solutions[1], later)


def test_extras_are_dropped_when_another_program_changes_the_grid(tmp_path):
    for name in NAMES:
        write_gains(made_gains(), tmp_path / name)
    with open_table(tmp_path / NAMES[0], write=True) as table:
        table.removerows(range(5))
    with h5py.File(tmp_path / NAMES[1], "r+") as file:
        for kind in ("phase", "amplitude"):
            file[f"sol000/{kind}000/time"][:] += 5
    shortened, shifted = (read_gains(tmp_path / name).solutions[0] for name in NAMES)
    assert (shortened.quality, shortened.time[0], shortened.flag[0, 0, 0].all()) == (None, START + 10, True)
    assert (shifted.quality, shifted.time[0], shifted.window) == (None, START + 5, ANY_WINDOW)


def test_a_failed_write_keeps_the_old_table(tmp_path):
    write_gains(made_gains(), tmp_path / "gains.h5")
    metadata = made_metadata()
    with pytest.raises(DataError, match="one frequency"):
        write_gains(made_gains(replace(metadata, windows=metadata.windows[:1] * 3)), tmp_path / "gains.h5")
    assert_same(read_gains(tmp_path / "gains.h5").solutions[0], made_gains().solutions[0])


@pytest.mark.parametrize("name", NAMES)
def test_a_spent_quota_is_reported_before_anything_is_written(tmp_path, name):
    gains = made_gains(made_metadata(64), time=START + np.arange(120.0))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises(DataError, match="No room"):
            write_gains(gains, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


# The two tests below pin format version 1. Files in this layout exist, so it may gain entries but never lose any.
EXTRAS = {"span": "<f8", "group": "<i4", "verdict": "<i4", "certified": "<i4"}
EXTRAS |= dict.fromkeys(["cost", "gap", "margin", "rival_cost"], "<f8")


def test_version_1_of_the_casa_table(tmp_path):
    gains = made_gains()
    write_gains(gains, tmp_path / "gains.tbl")
    with open_table(tmp_path / "gains.tbl", write=True) as table:
        assert table.info()["subType"] == table.getkeyword("VisCal") == "G Jones"
        assert table.getcol("ANTENNA1")[:5].tolist() == [0, 1, 2, 3, 0]
        np.testing.assert_array_equal(table.getcell("CPARAM", 21), gains.solutions[1].gain[0, :, 1])
        extras = table.getkeyword("SELFCAL")
        table.putkeyword("SELFCAL", extras | {"format_version": 2})
    assert list(extras) == ["format_version", "settings", "window0", "window2"]
    assert (extras["format_version"], json.loads(extras["settings"])) == (1, gains.settings)
    assert {k: v.dtype.str for k, v in extras["window2"].items()} == {"shape": "<i4", "time": "<f8", **EXTRAS}
    assert extras["window2"]["shape"].tolist() == [5, 1, 4, 2]
    np.testing.assert_array_equal(extras["window2"]["cost"], gains.solutions[1].quality.cost)
    with pytest.raises(DataError, match=r"format version 2.*Upgrade"):
        read_gains(tmp_path / "gains.tbl")


def test_version_1_of_the_h5parm(tmp_path):
    write_gains(made_gains(windows=(2,)), tmp_path / "gains.h5")
    arrays = EXTRAS | {"slot": "<i8", "channel": "<i8", "snr": "<f4", "error": "<f4"}
    arrays |= dict.fromkeys(["time", "frequency", "width"], "<f8")
    arrays |= dict.fromkeys(["field", "scan", "observation", "reference"], "<i4")
    with h5py.File(tmp_path / "gains.h5", "r+") as file:
        assert list(file) == ["sol000"]
        solset = file["sol000"]
        stored = {name: solset[name].dtype.str for name in solset if name.startswith("selfcal_")}
        expected = {f"selfcal_window2_{name}": kind for name, kind in arrays.items()}
        assert stored == expected | {"selfcal_time": "<f8", "selfcal_freq": "<f8"}
        assert [solset[f"phase000/{axis}"].dtype.str for axis in ("ant", "dir", "pol")] == ["|S5", "|S6", "|S3"]
        assert solset["phase000/val"].attrs["AXES"] == b"time,freq,ant,dir,pol"
        extras = json.loads(solset["selfcal"][()])
        del solset["selfcal"]
        solset["selfcal"] = json.dumps({"format_version": 2})
    assert extras["format_version"] == 1
    assert extras["fields"][1] == {"name": "two", "ra": 2.0, "dec": -0.25, "frame": "ICRS"}
    assert extras["windows"][2] == {"frequency": [1.998e9], "width": [6e6], "frame": "LSRK"}
    assert " ".join(extras) == (
        "format_version settings telescope antenna_names antenna_labels antenna_positions dish_diameters "
        "fields windows solved_windows hands"
    )
    with pytest.raises(DataError, match=r"format version 2.*Upgrade"):
        read_gains(tmp_path / "gains.h5")
