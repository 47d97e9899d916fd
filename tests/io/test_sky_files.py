import pickle
import re

import numpy as np
import pytest
from astropy.coordinates import Angle
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from selfcal.errors import DataError
from selfcal.io.difmap import parse_difmap
from selfcal.io.sky_files import read_model
from selfcal.io.source_list import parse_source_list
from selfcal.io.uvfits import Uvfits
from selfcal.sky.components import Components, gaussian
from selfcal.visibilities import Columns, Field

ARCSEC = np.pi / 648_000
FIELD = Field("target", np.radians(150), np.radians(-0.5))
UVW = np.random.default_rng(0).normal(scale=300, size=(30, 3))
BAND = np.array([1.2e8, 1.8e8])
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=50)

LIST = """\
format = Name, Type, Patch, Ra, Dec, I, ReferenceFrequency='1.5e8', SpectralIndex='[]', LogarithmicSI, MajorAxis, MinorAxis
, , patch, 00:00:00, +00.00.00
a, POINT, patch, 10:00:30.5, -00.20.10.5, 2.5, , [-0.7, 0.1]
b, GAUSSIAN, patch, 149.9deg, -0.6deg, 1.5e-1, 1.4e8, [0.02], false, 300.5, 100
"""  # noqa: E501
DIFMAP = """\
! Center RA: 10 00 00.00000,  Dec: -00 30 00.00000 (2000.0)
0.5v 0 0
2.5e-1v 9.0e4v -30.5v 2e5 0.5 40 1 1.5e8 -0.7
"""


def visibilities(path, field=FIELD):
    return read_model(path).predict(UVW, BAND, field)


def image(path, pixels, **cards):
    header = {"BUNIT": "Jy/pixel", "CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CDELT1": -0.01, "CDELT2": 0.01}
    header |= {"CRPIX1": 5, "CRPIX2": 9, "CRVAL1": 150.0, "CRVAL2": -0.5}
    fits.writeto(path, pixels, fits.Header(header | cards))
    return path


@pytest.mark.parametrize(
    ("name", "count", "first", "place", "shape"),
    [
        (
            "lofar_ilt_1606+5521.skymodel",
            1,
            (1.41e8, 0.2808),
            "16h06m07.61867s 55d21m35.418533s",
            (0.294485, 0.206515, 19.7044),
        ),
        ("lofar_msss.skymodel", 13, (6e8, 4.845 * 10 ** (-0.6711 - 0.1114)), "0h02m14.141s 31d39m42.012s", (0, 0, 0)),
        (
            "lofar_raw_core.skymodel",
            265,
            (2 * 6.91406e7, 4013 * 2**-0.44),
            "23h23m24.897s 58d48m17.378s",
            (211.094, 145.841, 11.3972),
        ),
        (
            "wsclean_sources.txt",
            7751,
            (2 * 143489951.1033762, 0.024961 + 0.1590465 - 8.084777),
            "-6h43m21.08s 53d35m14.76s",
            (0, 0, 0),
        ),
        (
            "3C380.skymodel",
            34,
            (3e8, 34.65506379 * 2**-0.767),
            "18h29m31.840125s 48d44m45.331388s",
            (11.5793, 8.53873, 67.8329),
        ),
        ("J1939-6342_L.skymodel", 51, (1283791015.625, 15.08878461), "19h39m25.02671s -63d42m45.6255s", (0, 0, 0)),
    ],
)
def test_real_source_lists(data_dir, name, count, first, place, shape):
    model = read_model(data_dir / "models" / name)
    assert len(model) == count
    assert model.flux_at(np.array(first[:1]))[0, 0] == pytest.approx(first[1])
    assert model.position[0] == pytest.approx([Angle(text).rad for text in place.split()], abs=1e-14)
    assert model.shape[0] / [ARCSEC, ARCSEC, np.pi / 180] == pytest.approx(shape)


@pytest.mark.parametrize(
    ("name", "centre", "flux"),
    [
        ("J1033+6051.mod", (158.4642875, 60.85203733), 0.7758598),
        ("difmap_clean.mod", (17.55363929, 68.09478293), 0.22161),
        ("3C273DEC16_model.fits", (187.277915537, 2.05238841111), 10.22632),
        ("J0000+0248_restored.fits", (0.0803432, 2.804080358333), 0.038659),
        ("M31.fits", (0, 35), 1495.431),
    ],
)
def test_real_images_and_difmap_models_hold_their_flux_at_their_own_field_only(data_dir, name, centre, flux):
    model = pickle.loads(pickle.dumps(read_model(data_dir / "models" / name)))
    total = model.predict(np.zeros((1, 3)), BAND, Field("own", *np.radians(centre)))
    np.testing.assert_allclose(total, flux, rtol=1e-4)
    with pytest.raises(DataError, match="degrees from field target"):
        model.predict(UVW, BAND, FIELD)


def test_the_pixels_and_the_components_of_3c273_agree_and_fit_its_data_unmirrored(data_dir, real):
    data, path = Uvfits(data_dir / "3C273DEC16.UVP"), real("models/3C273DEC16_model.fits")
    chunk = data.read(next(data.index(0, data.row_count)), Columns())
    arguments = chunk.rows.uvw, chunk.frequency, data.metadata.fields[0]
    pixels = read_model(path).predict(*arguments)
    good = chunk.usable()[:, :, 0]
    observed = chunk.data[:, :, 0][good]
    misfit, mirrored = (
        np.linalg.norm(observed - one[good]) / np.linalg.norm(observed) for one in (pixels, pixels.conj())
    )
    assert misfit < 0.4 and mirrored > 0.8
    fits.setval(path, "BUNIT", value="JY/BEAM")
    np.testing.assert_allclose(read_model(path).predict(chunk.rows.uvw[::20], *arguments[1:]), pixels[::20], atol=1e-3)


def test_the_jet_of_the_difmap_model_is_on_the_side_where_the_data_have_it(data_dir):
    data = Uvfits(data_dir / "vlba_J1033+6051.uvfits")
    chunk = data.read(next(data.index(0, data.row_count)), Columns())
    whole = read_model(data_dir / "models" / "J1033+6051.mod").model
    jet = Components(whole.flux[1:3], whole.position[1:3], whole.shape[1:3])
    predicted = jet.predict(chunk.rows.uvw, chunk.frequency, data.metadata.fields[0])
    # The core is nearly symmetric, so the imaginary parts are the jet's, and change sign with its side.
    assert np.sum((chunk.weight * chunk.usable() * chunk.data.imag)[:, :, 0] * predicted.imag) > 0


def test_what_is_no_model_is_refused_with_the_reason(data_dir, tmp_path):
    ones = np.ones((16, 16))
    causes = {
        data_dir / "models" / "difmap_empty.mod": "no components",
        data_dir / "mojave.uvfits": "without an image",
        data_dir / "caltables" / "lofar_diagonal.h5": "UTF-8",
        tmp_path: "exportfits",
        tmp_path / "absent": "No such file",
        image(tmp_path / "a.fits", ones, BUNIT="JY/BEAM"): "restored image",
        image(tmp_path / "b.fits", ones, BUNIT="K"): "in K",
        image(tmp_path / "c.fits", ones, CTYPE1="RA---TAN"): "RA---TAN",
        image(tmp_path / "d.fits", ones, CROTA2=10): "CROTA2",
        image(tmp_path / "e.fits", ones * np.nan): "empty",
        image(tmp_path / "f.fits", ones, CDELT2=0): "pixel size",
        image(tmp_path / "g.fits", ones[None], CTYPE3="STOKES", CRVAL3=2): "total intensity",
        image(tmp_path / "h.fits", np.ones((2, 4, 4)), CTYPE3="VRAD"): "cube along VRAD",
    }
    for path, cause in causes.items():
        with pytest.raises(DataError, match=cause):
            read_model(path)


@pytest.mark.parametrize("cards", [{}, {"CRVAL1": 150.4, "CRVAL2": 0.3}, {"CRPIX1": 8.5, "BUNIT": "Jy pixel-1"}])
def test_pixels_lie_where_astropy_puts_them(tmp_path, cards):
    pixels = np.random.default_rng(0).random((12, 15)) / 90
    path = image(tmp_path / "model", pixels, **cards)
    y, x = np.indices(pixels.shape).reshape(2, -1)
    places = np.radians(WCS(fits.getheader(path)).wcs_pix2world(x, y, 0)).T
    expected = Components(pixels.ravel(), places, equatorial=True).predict(UVW, BAND, FIELD)
    np.testing.assert_allclose(visibilities(path), expected, atol=1e-4)


def test_a_cube_gives_each_channel_the_nearest_plane_of_stokes_i(tmp_path):
    pixels = np.zeros((3, 2, 16, 16))
    pixels[:, :, 8, 4] = [[1000, 7], [2000, 7], [3000, 7]]
    cards = {"CTYPE3": "STOKES", "CRVAL3": 1, "CTYPE4": "FREQ", "CRVAL4": 1.1e8, "CDELT4": 4e7, "BUNIT": "mJy/pix"}
    np.testing.assert_allclose(visibilities(image(tmp_path / "cube.fits", pixels, **cards)), [[1, 3]] * len(UVW))


def test_difmap_angles_run_from_north_through_east(tmp_path):
    (tmp_path / "a").write_text("2.0 3.6e5 90 \\\n 2D5 0.5 40 1 1.2e8 2")
    shift = Components(np.ones(1), np.array([[360 * ARCSEC, 0]])).predict(UVW, BAND, FIELD)
    shape = gaussian(200 * ARCSEC, 100 * ARCSEC, np.radians(40)).predict(UVW, BAND, FIELD)
    np.testing.assert_allclose(visibilities(tmp_path / "a"), shift * shape * [2, 4.5], atol=1e-6)


SPELLINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "upper": lambda text: text.upper().encode(),
    "lower": lambda text: text.lower().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\t\n")).encode(),
    "comments": lambda text: ("# it's a model, [1\n" + text.replace("\n", " # note\n")).encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "unended": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("text", [LIST, DIFMAP], ids=["list", "difmap"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_give_the_same_model(tmp_path, text, spelling):
    (tmp_path / "plain").write_text(text)
    (tmp_path / "other").write_bytes(SPELLINGS[spelling](text))
    np.testing.assert_array_equal(visibilities(tmp_path / "other"), visibilities(tmp_path / "plain"))
    assert type(read_model(tmp_path / "other")) is type(read_model(tmp_path / "plain"))


def test_old_lists_with_blanks_fixed_values_and_numbered_terms():
    text = "# (Ra Dec Type=fixed'POINT' I ReferenceFrequency SpectralIndex:0) = format\n1h2m3s -0d30m0s 2 1e8 -1"
    model = parse_source_list(text, "old")
    assert np.degrees(model.position[0]) == pytest.approx([15.5125, -0.5])
    assert model.flux_at(np.array([2e8])) == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (LIST, "Ra,", "Alpha,", "line 1: the format has no column Ra"),
        (LIST, "format", "title\nformat", "line 1: this comes before"),
        (LIST, "2.5,", "two,", "line 3: I is 'two'"),
        (LIST, "2.5,", "nan,", "line 3: I is 'nan'"),
        (LIST, "0.1]", "0.1", "line 3: a quote or a bracket"),
        (LIST, "='1.5e8'", "", "line 3: ReferenceFrequency is missing"),
        (LIST, "-00.20", "-00.70", "line 3: Dec is"),
        (LIST, "149.9deg", "149.9", "line 4: Ra is '149.9'"),
        (LIST, "-0.6deg", "95deg", "line 4: there is no position"),
        (LIST, "300.5", "300,5", "line 4: more values"),
        (LIST, ", 100\n", "", "line 4: MinorAxis is missing"),
        (LIST, "GAUSSIAN", "SHAPELET", "line 4: sources of type SHAPELET"),
        (LIST, "false", "no", "line 4: LogarithmicSI"),
        (DIFMAP, "0.5v", "0,5v", "line 2: not a Difmap component"),
        (DIFMAP, "v 0 0", " 0", "line 2: not a Difmap component"),
        (DIFMAP, "40 1", "40 4", "line 3: components of type 4 (ring)"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_line_is_named(tmp_path, text, old, new, message):
    (tmp_path / "model").write_text(text.replace(old, new))
    with pytest.raises(DataError, match=re.escape(message)):
        read_model(tmp_path / "model")


@SEEDED
@given(
    ra=st.floats(-23.9, 23.9),
    dec=st.floats(-90, 90),
    flux=st.floats(-1e6, 1e6),
    terms=st.lists(st.floats(-5, 5), min_size=1, max_size=4),
    order=st.permutations(range(6)),
    separator=st.sampled_from([",", " , ", ";", "  "]),
)
def test_any_source_in_any_column_order_is_read_as_astropy_wrote_it(ra, dec, flux, terms, order, separator):
    columns = [
        ("Name", "'a, b'"),
        ("Ra", Angle(ra, "hourangle").to_string(sep=":", precision=8)),
        ("Dec", Angle(dec, "deg").to_string(sep=".", precision=7)),
        ("I", repr(flux)),
        ("SpectralIndex", repr(terms)),
        ("ReferenceFrequency", "1e8"),
    ]
    head, row = (separator.join(columns[index][part] for index in order) for part in (0, 1))
    model = parse_source_list(f"format = {head}\n{row}", "list")
    assert np.degrees(model.position[0]) == pytest.approx([15 * ra, dec], abs=1e-9)
    assert (model.flux.tolist(), model.spectra.terms.tolist()) == ([flux], [terms])


@SEEDED
@given(st.lists(st.tuples(st.floats(-9, 9), st.floats(0, 1e3), st.floats(-180, 180)), min_size=1), st.booleans())
def test_any_difmap_points_are_read(rows, fitted):
    lines = (" ".join(repr(value) + "v" * fitted for value in row) for row in rows)
    model = parse_difmap("\n".join(["! Flux Radius Theta", *lines]), "model")
    flux, radius, theta = np.transpose(rows)
    assert model.flux.tolist() == flux.tolist()
    north_east = 1e3 / ARCSEC * (model.position[:, 1] + 1j * model.position[:, 0])
    np.testing.assert_allclose(north_east, radius * np.exp(1j * np.radians(theta)), atol=1e-9)


@pytest.mark.parametrize(("text", "parse"), [(LIST, parse_source_list), (DIFMAP, parse_difmap)], ids=["list", "difmap"])
def test_a_mistyped_file_gives_finite_values_or_a_message_with_the_line(text, parse):
    rng = np.random.default_rng(0)
    for _ in range(500):
        start = rng.integers(len(text))
        typed = text[:start] + "".join(rng.choice(list("09.,-e'[] \n#=:\\v"), 2)) + text[start + rng.integers(4) :]
        try:
            model = parse(typed, "model")
        except DataError as error:
            assert re.match(r"model, line \d+: ", str(error))
        else:
            model = getattr(model, "model", model)
            assert all(np.isfinite(values).all() for values in (model.flux, model.position, model.shape))


@pytest.mark.parametrize(
    "text",
    [
        "# RA (deg), Dec (deg), I (Jy), Q (Jy), U (Jy), V (Jy), Ref. freq. (Hz), Spectral index, Rotation measure "
        "(rad/m^2), FWHM major (arcsec), FWHM minor (arcsec), Position angle (deg)\n"
        "150 -0.5 2 0 0 0 1e8 -0.7 0 36 18 40",
        "#format: name ra_d dec_d i spi freq0 emaj_s emin_s pa_d\ns 150 -0.5 2 -0.7 1e8 36 18 40",
        "#format: ra_h ra_m ra_s dec_d dec_m dec_s i spi freq0 emaj_m emin_d pa_d\n10 0 0 -0 30 0 2 -.7 1e8 .6 .005 40",
        "# Source_id, RA, DEC, Total_flux, Maj, DC_Maj, DC_Min, DC_PA, Spec_Indx, Freq\n"
        "0, 150, -0.5, 2, 1, 0.01, 0.005, 40, -0.7, 1e8",
        "My sources\nflux_mJy;DEC;RA;alpha;freq [MHz];major [deg];minor [deg];PA\n"
        "2000;-0,5;10:00:00;-0,7;100;0,01;0,005;40\n;;;",
        "format = Type, Ra, Dec, I, ReferenceFrequency, SpectralIndex, MajorAxis, MinorAxis, Orientation\n"
        "GAUSSIAN, 10 00 00, -00.30.02.5e-11, 2, 1e8, [-0.7], 36, 18, 40",
    ],
    ids=["oskar", "tigger", "tigger parts", "pybdsf", "spreadsheet", "lsmtool"],
)
def test_source_lists_are_read_by_their_headings(tmp_path, caplog, text):
    (tmp_path / "list").write_text(text)
    shape = gaussian(36 * ARCSEC, 18 * ARCSEC, np.radians(40), flux=2).predict(UVW, BAND, FIELD)
    np.testing.assert_allclose(visibilities(tmp_path / "list"), shape * (BAND / 1e8) ** -0.7, atol=1e-6)
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra,dec,flux\n2.6,-0.01,1", "line 2: the unit of ra is unknown"),
        ("ra,dec,flux,maj\n150,-0.5,1,3", "line 2: the unit of maj is unknown"),
        ("ra,dec,flux,I\n150,-0.5,1,3", "line 1: another column"),
        ("ra,dec,flux\n150,-0.5,", "line 2: flux is missing"),
        ("format = RefType, Ra, Dec, I\nSUN, 1deg, 1deg, 1", "RefType SUN"),
        ("ra,dec,flux\n#N/A,-0.5,1\n150,-0.5,1", "line 2: Ra is '#N/A'"),
        ("150 -0.5 1", "could be positions or Difmap's"),
        ("! my sources\n-30.2 12 1\n-30.1 12 -0.01", "could be positions"),
        ("1 150 -0.5 2", "could be positions"),
        ("10 00 00 -00 30 00 1", "could be positions"),
        ("ra dec flux size\n150 -0.5 1 3", "the column size seems to matter"),
        ("format = Ra, Dec, I, SpectralIndex\n1deg, 1deg, 1, " + "[" * 200_000 + "]" * 200_000, "limit of 100"),
        ("(\n" * 200_000, "limit of 100"),
        ("ra dec flux\n" + "()" * 200_000, "line 2: longer than the limit of 10,000"),
        ("1 0 0\n" * 100_001, "100,001 components, and the limit is 100,000"),
    ],
    ids=lambda value: value[:20],
)
def test_an_ambiguous_or_huge_list_is_refused(tmp_path, text, message):
    (tmp_path / "list").write_text(text)
    with pytest.raises(DataError, match=message):
        read_model(tmp_path / "list")


def test_columns_that_are_not_used_are_named(tmp_path, caplog):
    (tmp_path / "list").write_text("ra dec flux a b\n150 -0.5 1 3 2")
    read_model(tmp_path / "list")
    assert "not used: a, b" in caplog.text


@pytest.mark.parametrize("text", ["1 0 0\n0.2 3 45", "1 2v 30", "! Flux (Jy) Radius (mas) Theta (deg)\n1 2 30"])
def test_what_can_only_be_difmap_s_is_read(text):
    assert parse_difmap(text, "model").flux[0] == 1


def test_a_heading_can_state_the_equinox(tmp_path):
    (tmp_path / "list").write_text("RA(B1950) Dec(B1950) I\n12:26:33.246 +02:19:43.29 1")
    assert np.degrees(read_model(tmp_path / "list").position[0]) == pytest.approx([187.2779155, 2.0523884], abs=1e-4)


def test_empty_cells_between_tabs_keep_their_places():
    model = parse_source_list("format = Ra\tDec\tI\tQ\tU\tV\n1deg\t1deg\t2\t\t\t0.5", "list")
    assert model.polarisation.tolist() == [[0, 0, 0.5]]


def test_a_huge_image_is_refused_unread(tmp_path):
    with image(tmp_path / "a.fits", np.ones((4, 4))).open("r+b") as file:
        file.truncate(4 * 10**9)
    with pytest.raises(DataError, match="4 GB, and the limit for a model image is 2 GB"):
        read_model(tmp_path / "a.fits")


def test_b1950_positions_are_precessed():
    model = parse_source_list("format = RefType, Ra, Dec, I\nB1950, 12:26:33.246, +02.19.43.29, 1", "3C273")
    assert np.degrees(model.position[0]) == pytest.approx([187.2779155, 2.0523884], abs=1e-4)


def test_fk4_means_1950_and_components_must_be_of_total_intensity(tmp_path):
    assert read_model(image(tmp_path / "a.fits", np.ones((4, 4)), RADESYS="FK4")).centre.frame == "B1950"
    path = image(tmp_path / "b.fits", np.ones((2, 4, 4)), BUNIT="JY/BEAM", CTYPE3="STOKES", CRVAL3=1)
    with fits.open(path, "append") as units:
        for version in (1, 2):
            flux = fits.Column("FLUX", "E", array=[version])
            units.append(fits.BinTableHDU.from_columns([flux], name="AIPS CC", ver=version))
    assert read_model(path).model.flux.tolist() == [1]
    fits.setval(path, "CRVAL3", value=2)
    with pytest.raises(DataError, match="total intensity"):
        read_model(path)
