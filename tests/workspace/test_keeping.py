"""Data and sums kept between passes are what the files would give, and the files are read once."""

import io
import shutil
from collections import Counter

import numpy as np
import pytest

from selfcal.gains.sums import join
from selfcal.gains.terms import Term
from selfcal.io.ms import MeasurementSet
from selfcal.progress import progress
from selfcal.workspace.coherence import lay_out
from selfcal.workspace.summing import gathered
from selfcal.workspace.workspace import Workspace
from tests.sets import small_set


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return small_set(tmp_path_factory.mktemp("keeping") / "a.ms", windows=2).metadata.path


@pytest.fixture
def reads(monkeypatch):
    """Count the rows whose index or visibilities are read, in small partitions and pages, most of them spooled."""
    counts, index, read = Counter(), MeasurementSet._read_index, MeasurementSet.read
    monkeypatch.setattr("selfcal.workspace.selected._PARTITION_ROWS", 100)
    monkeypatch.setattr("selfcal.io.ms_index.PAGE_ROWS", 64)
    monkeypatch.setattr("selfcal.io.ms_index.MEMORY_BYTES", 5000)
    monkeypatch.setattr(MeasurementSet, "_read_index", lambda s, n: counts.update(index=len(n)) or index(s, n))
    monkeypatch.setattr(MeasurementSet, "read", lambda s, r, c: counts.update(data=len(r)) or read(s, r, c))
    return counts


def contents(workspace):
    chunks = [chunk for part in workspace.map(list) for chunk in part]
    order = np.argsort(np.concatenate([chunk.rows.number for chunk in chunks]))
    columns = [(c.rows.uvw, c.rows.antenna2, c.rows.time, c.data, c.flag, c.weight) for c in chunks]
    return [np.concatenate(column)[order] for column in zip(*columns, strict=True)]


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("memory", [1e9, 1])
def test_many_passes_read_the_file_once(path, reads, memory):
    with Workspace(path) as workspace:
        assert workspace.keep(memory=memory) == (memory > 1)
        list(workspace.map(next))  # a pass that looks at the first chunk alone
        fine = contents(workspace)
        workspace.keep(average=2, memory=memory)
        coarse, again = contents(workspace), contents(workspace)
        assert (dict(reads), vars(workspace.passes)) == ({"index": 252, "data": 252}, {"total": 4, "from_files": 1})
    assert_same(coarse, again)
    for average, found in ((1, fine), (2, coarse)):
        with Workspace(path) as workspace:
            workspace.keep(average=average)
            assert_same(found, contents(workspace))
    data = MeasurementSet(path)
    np.testing.assert_array_equal(fine[0], data.table.getcol("UVW"))
    np.testing.assert_array_equal(fine[3], data.table.getcol("DATA")[..., [0, 3]])
    data.close()


def test_with_no_room_on_disk_each_pass_reads_the_file(path, reads, monkeypatch):
    usage = shutil.disk_usage(path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=100))
    with Workspace(path) as workspace:
        workspace.keep(memory=1)
        assert_same(contents(workspace), contents(workspace))
        assert (reads["data"], workspace.passes.from_files) == (504, 2)


def test_sums_are_made_once(path, reads):
    with Workspace(path, model_column=True) as workspace:
        parts = gathered(workspace, lay_out(workspace, Term()).layout, None, keep=True)
        first, second, none = (join(list(each())) for each in (parts, parts, parts.only(np.zeros(21, bool))))
        assert (workspace.passes.total, parts.tally.sum()) == (1, 252 * 4 * 2)
    np.testing.assert_array_equal(first.terms, second.terms)
    assert first.terms.any()
    assert not none.terms.any()


def test_a_bar_gives_the_time_left(monkeypatch):
    from selfcal.progress import _display

    monkeypatch.setattr("sys.stderr", type("Terminal", (io.StringIO,), {"isatty": lambda _: True})())
    with progress("Reading", 5) as advance:
        (bars,), now = _display, _display[0].get_time()
        bars.get_time = lambda: now + 100
        advance()
        cells = [str(cell) for column in bars.make_tasks_table(bars.tasks).columns for cell in column.cells]
    assert cells[-2] in ("0:06:40", "0:06:41")
    assert cells[-1] == "left"
