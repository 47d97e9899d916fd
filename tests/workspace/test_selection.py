import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from selfcal import DataError, SelfcalError, UsageError
from selfcal.visibilities import SPEED_OF_LIGHT, Field, Metadata, Rows, Window
from selfcal.workspace.selection import Filter, Selection

WINDOWS = (Window(1e9 + 1e6 * np.arange(6), np.full(6, 1e6)), Window(2e9 - 1e6 * np.arange(4), np.full(4, 1e6)))
FIELDS = tuple(Field(name, 0, 0) for name in ("3C286", "NGC 1", "NGC2", "1"))
METADATA = Metadata(None, "", ("ea01", "ea02", "ea03", "0"), np.zeros((4, 3)), np.ones(4), FIELDS, WINDOWS)
MIDNIGHT = 58_879 * 86_400.0  # 2020-01-31
FIRST, SECOND = np.triu_indices(4, 1)
NUMBER = np.arange(6)
ROWS = Rows(
    0,
    NUMBER,
    MIDNIGHT + 3600 * (9 + NUMBER),
    NUMBER,
    FIRST,
    SECOND,
    NUMBER % 4,
    NUMBER + 1,
    0 * NUMBER,
    np.outer(NUMBER, [600, 800, 1e5]),
)


def resolved(**selection):
    return Filter(Selection(**selection), METADATA, ROWS.time[0])


@pytest.mark.parametrize(
    ("selection", "rows"),
    [
        ({"field": "3c286"}, [0, 4]),
        ({"field": "NGC*"}, [1, 2, 5]),
        ({"field": "NGC 1, 2"}, [1, 2, 5]),
        ({"field": 1}, [3]),
        ({"field": "2~3"}, [2, 3]),
        ({"scan": "1~2,5"}, [0, 1, 4]),
        ({"scan": "<3"}, [0, 1]),
        ({"scan": [2, 6]}, [1, 5]),
        ({"spw": 1}, []),
        ({"timerange": "10:00:00~12:30"}, [1, 2, 3]),
        ({"timerange": ">2020/01/31/12:30:00"}, [4, 5]),
        ({"timerange": "<2020-01-31T09:30:00,14:00:00"}, [0, 5]),
        ({"timerange": "2020/01/30/23:00:00+11:30:00"}, [0, 1]),
        ({"antenna": "ea01"}, [0, 1, 2]),
        ({"antenna": "ea02&ea01"}, [0]),
        ({"antenna": "ea*&"}, [0, 1, 3]),
        ({"antenna": "!0"}, [0, 1, 3]),
        ({"antenna": "!ea01,ea02"}, [5]),
        ({"antenna": "EA01,!ea03"}, [0, 2]),
        ({"antenna": "ea01;!*&&&"}, [0, 1, 2]),
        ({"antenna": "ea01;!ea01&ea03"}, [0, 2]),
        ({"antenna": "ea01", "scan": ">1"}, [1, 2]),
    ],
)
def test_rows(selection, rows):
    assert np.flatnonzero(resolved(**selection).rows(ROWS, 0)).tolist() == rows


@pytest.mark.parametrize(
    ("spw", "channels"),
    [
        ("0", [[0, 1, 2, 3, 4, 5], []]),
        ("*:1~2", [[1, 2], [1, 2]]),
        ("0:0;3~4,1:3", [[0, 3, 4], [3]]),
        ("0:1~5^2", [[1, 3, 5], []]),
        (">0", [[], [0, 1, 2, 3]]),
        ("1.9985~2GHz", [[], [0, 1]]),
        ("0:1002.3MHz", [[2], []]),
    ],
)
def test_channels(spw, channels):
    assert [np.flatnonzero(mask).tolist() for mask in resolved(spw=spw).channels] == channels


def test_uv_ranges_are_projected_and_in_wavelengths_differ_by_channel():
    frequency = SPEED_OF_LIGHT * np.array([1.0, 2.0])
    assert (~resolved(uvrange="1.5~3km").excluded(ROWS, 0, np.ones(6)))[:, 0].tolist() == [0, 0, 1, 1, 0, 0]
    assert (~resolved(uvrange=">4500,<10m").excluded(ROWS, 0, np.ones(6)))[:, 0].tolist() == [1, 0, 0, 0, 0, 1]
    kept = ~resolved(uvrange="<2.5klambda").excluded(ROWS, 0, np.repeat(frequency, 3))
    assert kept.sum(axis=1).tolist() == [6, 6, 3, 0, 0, 0]


@pytest.mark.parametrize(
    ("selection", "error"),
    [
        ({"field": "M87"}, DataError),
        ({"spw": "7"}, DataError),
        ({"antenna": "9"}, DataError),
        ({"scan": "5~2"}, UsageError),
        ({"scan": "1); DROP"}, UsageError),
        ({"spw": "0:a"}, UsageError),
        ({"uvrange": "5km"}, UsageError),
        ({"uvrange": "1km~5klambda"}, UsageError),
        ({"timerange": "2020/13/01"}, UsageError),
    ],
)
def test_refusals(selection, error):
    with pytest.raises(error):
        resolved(**selection)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(list(vars(Selection()))),
    st.lists(st.sampled_from([*"019~<>*:;,^&!+/. e[-²", "MHz", "km"]), max_size=7),
)
def test_any_text_selects_or_is_refused_in_words(name, pieces):
    try:
        assert resolved(**{name: "".join(pieces)}).rows(ROWS, 0).shape == (6,)
    except SelfcalError as error:
        assert str(error).endswith(".")
