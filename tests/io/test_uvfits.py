import gzip
import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from selfcal.errors import DataError, UsageError
from selfcal.io import uvfits
from selfcal.io.uvfits import Uvfits
from selfcal.io.uvfits_writer import UvfitsWriter
from selfcal.visibilities import SPEED_OF_LIGHT, Columns

EHT = "SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits"
# groups, times, IFs, scans, antennas with data, antennas listed, GHz of the last channel, modified Julian day
REAL = {
    "mojave.uvfits": (3150, 87, 2, 10, 10, 10, 8.11245875, 53901),
    "vlba_J1033+6051.uvfits": (5082, 217, 8, 11, 8, 10, 15.38545875, 55554),
    "3C273DEC16.UVP": (1913, 62, 4, 8, 10, 10, 43.2155, 57746),
    "3C279APR13.UVP": (2081, 81, 1, 9, 9, 10, 43.1339275, 56399),
    EHT: (7447, 781, 1, 22, 7, 8, 227.070703125, 57854),
    "SR1_M87_2017_101_hi_hops_netcal_StokesI.uvfits": (8058, 801, 1, 22, 7, 8, 229.070703125, 57854),
    "SR1_3C279_2017_101_lo_hops_netcal_StokesI.uvfits": (13478, 821, 1, 23, 8, 9, 227.070703125, 57854),
    "SR2_M87_2017_101_lo_hops_ALMArot.uvfits": (7448, 781, 1, 22, 7, 7, 227.070703125, 57854),
    "hops_lo_3601_M87+zbl-dtcal_selfcal.uvfits": (5877, 781, 1, 22, 6, 6, 227.070703125, 57854),
    "mwa_1133866760.uvfits": (5565, 1, 1, 1, 105, 128, 0.154675, 57367),
}
SAMPLES = np.arange(1.0, 6 * 2 * 3 * 2 * 3 + 1).reshape(6, 2, 3, 2, 3)  # group, IF, channel, correlation, complex


def chunks(path):
    with Uvfits(path) as data:
        return [data.read(rows, Columns()) for rows in data.index(0, data.row_count)]


def table(name, version=1, **columns):
    unit = fits.BinTableHDU(records(columns), name=name)
    unit.ver = version
    return unit


def records(columns):
    arrays = {name.replace("_", " "): np.asarray(values) for name, values in columns.items()}
    types = [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()]
    return np.rec.fromarrays(list(arrays.values()), dtype=types)


def antennas(names, numbers, version=1):
    return table("AIPS AN", version, ANNAME=names, NOSTA=numbers, STABXYZ=6.4e6 * np.eye(3)[: len(names)])


def made(path, *tables, axes=("IF", "FREQ", "STOKES", "COMPLEX"), bitpix=-32, cards=(), samples=SAMPLES, **parameters):
    """Write six groups with astropy: three times, the last after a long pause, on two baselines."""
    defaults = {
        "UU": np.arange(6) * 2.0**-20,
        "VV": np.zeros(6),
        "WW": np.zeros(6),
        "BASELINE": [3 * 256 + 7, 7 * 256 + 9] * 3,
    }
    parameters = defaults | {"DATE": np.repeat([0, 1, 200], 2) / 8192} | parameters
    samples = samples.transpose(0, *(1 + ("IF", "FREQ", "STOKES", "COMPLEX").index(axis) for axis in axes))
    values = [np.asarray(value, dtype=float) for value in parameters.values()]
    unit = fits.GroupsHDU(fits.GroupData(samples.copy(), parnames=list(parameters), pardata=values, bitpix=bitpix))
    scales = {"FREQ": (1e9, 1e6), "STOKES": (-5, -1)}
    for number, axis in enumerate(axes[::-1], 2):
        start, step = scales.get(axis, (1, 1))
        unit.header.update({f"CTYPE{number}": axis, f"CRVAL{number}": start, f"CDELT{number}": step})
    unit.header.update({"PZERO5": 2_450_000.5, "OBSRA": 90.0, "OBSDEC": -45.0, **dict(cards)})
    bands = table("AIPS FQ", FRQSEL=[1, 2], IF_FREQ=[[0, 5e7], [1e9, 2e9]], CH_WIDTH=[[1e6, -2e6], [1e6, 1e6]])
    fits.HDUList([unit, antennas(["c", "a", "b"], [9, 3, 7]), bands, *tables]).writeto(path)
    return path


@pytest.mark.parametrize("name", REAL)
def test_real_files_agree_with_astropy_and_with_their_geometry(data_dir, name):
    found, metadata = chunks(data_dir / name), Uvfits(data_dir / name).metadata
    rows = found[0].rows
    present = np.union1d(rows.antenna1, rows.antenna2)
    counts = len(rows), len(np.unique(rows.time)), len(found), len(np.unique(rows.scan)), len(present)
    assert (*counts, len(metadata.antenna_names)) == REAL[name][:6]
    assert (found[-1].frequency[-1] / 1e9, rows.time[0] // 86_400) == pytest.approx(REAL[name][6:], rel=1e-12)
    assert found[0].correlations == (("XX", "YY", "XY", "YX") if "mwa" in name else ("RR", "LL", "RL", "LR"))
    stored = fits.getdata(data_dir / name).data[:, 0, 0]
    for index, chunk in enumerate(found):
        real, imaginary, weight = np.moveaxis(stored[:, index], -1, 0)
        np.testing.assert_array_equal(chunk.data, real + 1j * imaginary)
        np.testing.assert_array_equal(chunk.flag, (weight <= 0) | np.isinf(weight))
        np.testing.assert_array_equal(chunk.weight[~chunk.flag], weight[~chunk.flag])
        assert chunk.data.dtype.isnative and chunk.data.flags.c_contiguous and np.isfinite(chunk.weight).all()
    # Along the Earth's axis UVW must equal antenna 1 minus antenna 2. The EHT's files have no w.
    baseline = metadata.antenna_positions[rows.antenna1] - metadata.antenna_positions[rows.antenna2]
    axis = [0, np.cos(metadata.fields[0].dec), np.sin(metadata.fields[0].dec)]
    tolerance = (2e-3 if rows.uvw[:, 2].any() else 0.1) * np.abs(baseline).max()
    np.testing.assert_allclose(rows.uvw @ axis, baseline[:, 2], atol=tolerance)


@pytest.mark.parametrize("axes", [("IF", "FREQ", "STOKES", "COMPLEX"), ("STOKES", "IF", "FREQ", "COMPLEX")])
@pytest.mark.parametrize("bitpix", [-32, -64])
def test_any_axis_order_antenna_numbering_and_sideband(tmp_path, axes, bitpix):
    path = made(tmp_path / "a.fits", axes=axes, bitpix=bitpix, cards={"BSCALE": 2.0, "EPOCH": 1950.0})
    first, second = chunks(path)
    np.testing.assert_array_equal(second.data, 2 * (SAMPLES[:, 1, ..., 0] + 1j * SAMPLES[:, 1, ..., 1]))
    assert second.frequency.tolist() == [1.05e9, 1.048e9, 1.046e9]
    assert (first.rows.antenna1[:2].tolist(), first.rows.antenna2[:2].tolist()) == ([1, 2], [2, 0])
    assert first.rows.time[2] == 86_400 * (50_000 + 1 / 8192)
    assert first.rows.uvw[1, 0] == SPEED_OF_LIGHT * 2.0**-20
    (field,) = Uvfits(path).metadata.fields
    assert (field.ra, field.dec, field.frame) == (np.pi / 2, -np.pi / 4, "B1950")
    with UvfitsWriter(path, tmp_path / "b.fits") as writer:
        writer.write(replace(second, data=second.data.conj()))
    np.testing.assert_array_equal([c.data for c in chunks(tmp_path / "b.fits")], [first.data, second.data.conj()])


def test_sources_subarrays_and_frequency_selections(tmp_path):
    sources = {
        "ID._NO.": [4, 2],
        "SOURCE": ["x", "y"],
        "RAEPO": [0.0, 180.0],
        "DECEPO": [0.0, 0.0],
        "EPOCH": [2e3, 2e3],
    }
    path = made(
        tmp_path / "a.fits",
        table("AIPS SU", **sources),
        antennas(["d", "a"], [1, 2], version=2),
        BASELINE=[3 * 256 + 7, 256 + 2.01] * 2 + [65_536 + 3 * 2048 + 9, 256 + 2.01],
        SOURCE=[2, 4, 4, 4, 4, 4],
        FREQSEL=[1, 1, 1, 1, 1, 2],
    )
    metadata, found = Uvfits(path).metadata, chunks(path)
    assert metadata.antenna_names == ("c", "a", "b", "d")
    assert [(field.name, field.ra) for field in metadata.fields] == [("x", 0), ("y", np.pi)]
    assert [chunk.frequency[0] for chunk in found] == [1e9, 1.05e9, 2e9, 3e9]
    rows = found[0].rows
    assert (rows.antenna1.tolist(), rows.antenna2.tolist()) == ([1, 3, 1, 3, 1], [2, 1, 2, 1, 0])
    assert (rows.field.tolist(), rows.observation.tolist()) == ([1, 0, 0, 0, 0], [0, 1, 0, 1, 0])
    assert rows.scan[0] != rows.scan[2] != rows.scan[3] == rows.scan[1]
    np.testing.assert_array_equal(found[3].data.real, SAMPLES[5:, 1, ..., 0])


@pytest.mark.parametrize(
    ("starts", "stops", "scans"),
    [([1, 3], [2, 6], [1, 1, 2, 2, 2, 2]), ([1, 4], [3, 6], [1, 1, 1, 1, 2, 2]), ([1, 3], [2, 9], [1, 1, 1, 1, 2, 2])],
)
def test_scans_come_from_the_index_table_unless_it_is_out_of_date(tmp_path, starts, stops, scans):
    path = made(tmp_path / "a.fits", table("AIPS NX", START_VIS=starts, END_VIS=stops))
    assert chunks(path)[0].rows.scan.tolist() == scans


def test_any_part_of_the_rows_is_read_and_written_in_bounded_stretches(data_dir, tmp_path, monkeypatch):
    source = data_dir / "mojave.uvfits"
    whole = chunks(source)
    monkeypatch.setattr(uvfits, "_MAPPED_BYTES", 20_000)
    data = Uvfits(source)
    rows = list(data.index(100, 2000))[1][::7]
    np.testing.assert_array_equal(rows.scan, whole[1].rows.scan[rows.number])
    chunk = data.read(rows, Columns(weights="uniform"))
    np.testing.assert_array_equal(chunk.data, whole[1].data[rows.number])
    flag = chunk.flag | (rows.antenna1 == 0)[:, None, None]
    with UvfitsWriter(source, tmp_path / "out.uvfits") as writer:
        writer.write(replace(chunk, data=2j * chunk.data, weight=3 * chunk.weight, flag=flag))
        assert not (tmp_path / "out.uvfits").exists()
    whole[1].data[rows.number] *= 2j
    whole[1].weight[rows.number], whole[1].flag[rows.number] = 3, flag
    for found, expected in zip(chunks(tmp_path / "out.uvfits"), whole, strict=True):
        for name in ("data", "weight", "flag"):
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


def test_writing_back_what_was_read_changes_no_value(data_dir, tmp_path):
    with UvfitsWriter(data_dir / EHT, tmp_path / "out.uvfits") as writer:
        writer.write(*chunks(data_dir / EHT))
    with fits.open(data_dir / EHT) as before, fits.open(tmp_path / "out.uvfits") as after:
        assert after[0].header[:-1] == before[0].header
        assert "selfcal" in after[0].header[-1]
        np.testing.assert_array_equal(after[0].data.data, before[0].data.data)
        assert fits.FITSDiff(before, after, ignore_hdus=["PRIMARY"]).identical


@pytest.mark.parametrize(("bitpix", "parts"), [(16, 3), (32, 3), (-32, 2)])
def test_a_copy_of_integers_or_of_samples_without_weights_holds_any_values(tmp_path, bitpix, parts):
    whole = {"UU": np.arange(6), "DATE": np.repeat([0, 1, 200], 2)}
    scales = {"BSCALE": 0.5, "PSCAL1": 1e-6, "PSCAL5": 1 / 8192}
    path = made(tmp_path / "a.fits", bitpix=bitpix, cards=scales, samples=SAMPLES[..., :parts], **whole)
    first, second = chunks(path)
    with UvfitsWriter(path, tmp_path / "b.fits") as writer:
        writer.write(second := replace(second, data=second.data / 7e3, weight=second.weight * 1e7))
    for found, expected in zip(chunks(tmp_path / "b.fits"), (first, second), strict=True):
        np.testing.assert_allclose([found.data, found.weight], [expected.data, expected.weight], rtol=1e-6)
        np.testing.assert_array_equal([found.rows.time, found.rows.uvw[:, 0]], [first.rows.time, first.rows.uvw[:, 0]])
    with fits.open(path) as before, fits.open(tmp_path / "b.fits") as after:
        assert fits.FITSDiff(before, after, ignore_hdus=["PRIMARY"]).identical


def test_a_failed_write_leaves_nothing_and_the_input_is_never_replaced(tmp_path):
    path = made(tmp_path / "a.fits")
    with pytest.raises(KeyboardInterrupt), UvfitsWriter(path, tmp_path / "b.fits"):
        raise KeyboardInterrupt
    with pytest.raises(UsageError, match="never replaced"):
        UvfitsWriter(path, path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_cut_short_anywhere_is_refused(data_dir, tmp_path):
    whole = (data_dir / "3C279APR13.UVP").read_bytes()
    for length in [0, 100, 2880, *range(len(whole) - 2880, len(whole) - 30_000, -1440), len(whole) // 2]:
        (tmp_path / "cut.uvfits").write_bytes(whole[:length])
        with pytest.raises(DataError, match=r"cut short|not a FITS file"):
            Uvfits(tmp_path / "cut.uvfits")


def test_foreign_files_and_columns_are_refused_by_name(data_dir, tmp_path):
    path = made(tmp_path / "a.fits", BASELINE=[3 * 256 + 8] * 6)
    (tmp_path / "a.gz").write_bytes(gzip.compress(path.read_bytes()))
    fits.HDUList([fits.PrimaryHDU(), table("UV_DATA", FLUX=[1.0])]).writeto(tmp_path / "idi.fits")
    causes = {"a.fits": "antenna 8", "a.gz": "gunzip", "idi.fits": "FITS-IDI", "absent": "No such file"}
    for name, cause in (causes | {data_dir / "models" / "M31.fits": "FITS image"}).items():
        with pytest.raises(DataError, match=cause):
            chunks(tmp_path / name)
    data = Uvfits(data_dir / "mojave.uvfits")
    for columns, remedy in [(Columns(model="MODEL_DATA"), "--model point"), (Columns("CORRECTED_DATA"), "as DATA")]:
        with pytest.raises(DataError, match=remedy):
            data.read(next(data.index(0, 5)), columns)


@pytest.mark.parametrize(
    ("width", "sideband", "step"), [(2e6, 1, 2e6), (2e6, -1, -2e6), (-2e6, -1, -2e6), (0, -1, -1e6)]
)
def test_either_sign_marks_a_lower_sideband(tmp_path, width, sideband, step):
    with fits.open(made(tmp_path / "a.fits")) as units:
        units[2] = table("AIPS FQ", FRQSEL=[1], IF_FREQ=[[0, 5e7]], CH_WIDTH=[[1e6, width]], SIDEBAND=[[1, sideband]])
        units.writeto(tmp_path / "b.fits")
    first, second = chunks(tmp_path / "b.fits")
    assert first.frequency.tolist() == [1e9, 1.001e9, 1.002e9]
    assert second.frequency.tolist() == [1.05e9, 1.05e9 + step, 1.05e9 + 2 * step]


def flag_table(version=1, **given):
    cells = {"SOURCE": ("1J", 0), "SUBARRAY": ("1J", 0), "FREQ_ID": ("1J", -1), "ANTS": ("2J", [0, 0])}
    cells |= {"TIME_RANGE": ("2E", [0, 999]), "IFS": ("2J", [1, 0]), "CHANS": ("2J", [1, 0])}
    cells |= {"PFLAGS": ("4X", [True] * 4)}
    columns = [
        fits.Column(name.replace("_", " "), form, array=np.array([given.get(name, value)]))
        for name, (form, value) in cells.items()
    ]
    return fits.BinTableHDU.from_columns(columns, name="AIPS FG", ver=version)


@pytest.mark.parametrize(
    ("entry", "cards", "flagged"),  # by IF, group, channel and correlation
    [
        ({"ANTS": [7, 0]}, {}, np.s_[:]),
        ({"ANTS": [9, 0], "IFS": [2, 2]}, {}, np.s_[1, 1::2]),
        ({"ANTS": [7, 3], "CHANS": [2, 0]}, {}, np.s_[:, ::2, 1:]),
        ({"ANTS": [7, 7]}, {}, np.s_[:0]),
        ({"SUBARRAY": 2}, {}, np.s_[:0]),
        ({"SOURCE": 2, "FREQ_ID": 1, "CHANS": [1, 1]}, {}, np.s_[:, 4:, 0]),
        ({"TIME_RANGE": [1 / 8192, 1 / 8192]}, {}, np.s_[:, 2:4]),
        ({"TIME_RANGE": [1.01, 2]}, {"DATE-OBS": "09/10/95"}, np.s_[:, 4:]),
        ({"PFLAGS": [False, True, False, False]}, {}, np.s_[..., 1]),
        ({"PFLAGS": [False, True, False, False]}, {"CRVAL3": -2}, np.s_[..., 0]),
    ],
)
def test_the_highest_flag_table_is_applied(tmp_path, entry, cards, flagged):
    path = made(tmp_path / "a.fits", flag_table(2, **entry), flag_table(), cards=cards, SOURCE=[1, 1, 1, 1, 2, 2])
    expected = np.zeros((2, 6, 3, 2), dtype=bool)
    expected[flagged] = True
    np.testing.assert_array_equal([chunk.flag for chunk in chunks(path)], expected)


def labelled_ncp(path):
    path.write_bytes(re.sub(rb"'(UU|VV|WW) {6}'", rb"'\1---NCP'", path.read_bytes()))
    return path


def test_ncp_baselines_that_fit_no_antennas_are_refused(tmp_path):
    with pytest.raises(DataError, match=r"NCP.*fit none"):
        chunks(labelled_ncp(made(tmp_path / "a.fits")))


@pytest.mark.parametrize("axes", ["polar", "usual", "without w"])
def test_ncp_baselines_are_brought_to_the_usual_axes(tmp_path, caplog, axes):
    hour, dec = np.linspace(-1, 1, 6), -np.pi / 4
    # From antenna 9 to 3 there is no part along the pole, as in an east-west array; from 3 to 7 there is.
    (x, y, z), code = ([6.4e6, -6.4e6, 0], 9 * 256 + 3) if axes == "without w" else ([0, 6.4e6, -6.4e6], 3 * 256 + 7)
    u, towards = x * np.sin(hour) + y * np.cos(hour), x * np.cos(hour) - y * np.sin(hour)
    v, w = z * np.cos(dec) - towards * np.sin(dec), z * np.sin(dec) + towards * np.cos(dec)
    stored = {"polar": (u, -towards, z + 0 * u), "usual": (u, v, w), "without w": (u, v, 0 * u)}[axes]
    seconds = dict(zip(("UU", "VV", "WW"), np.array(stored) / SPEED_OF_LIGHT, strict=True))
    path = labelled_ncp(made(tmp_path / "a.fits", BASELINE=[code] * 6, **seconds))
    np.testing.assert_allclose(chunks(path)[0].rows.uvw, np.column_stack([u, v, w]), atol=2)
    assert ("NCP" in caplog.text) == (axes != "polar")


def test_a_long_integration_with_staggered_stamps_is_no_scan(tmp_path):
    path = made(tmp_path / "a.fits", DATE=np.array([0, 2, 160, 162, 3000, 3002]) / 86_400)
    assert chunks(path)[0].rows.scan.tolist() == [1, 1, 1, 1, 2, 2]


@pytest.mark.parametrize("band", "CUQ")
def test_pauses_for_other_bands_do_not_end_a_scan(data_dir, band):
    assert len(np.unique(chunks(data_dir / f"vlbi/3C111_{band}_2014_05_08.uvf")[0].rows.scan)) == 9
