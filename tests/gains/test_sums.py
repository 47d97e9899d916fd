from dataclasses import replace

import numpy as np
import pytest

from selfcal.gains.intervals import Solint
from selfcal.gains.sums import collect, join
from selfcal.gains.terms import Term
from selfcal.workspace.coherence import gather, lay_out
from selfcal.workspace.workspace import Workspace
from tests.sets import get, put, small_set


@pytest.fixture
def path(tmp_path):
    path = small_set(tmp_path / "a.ms", antennas=4, windows=2, noise=0.5).metadata.path
    random, shape = np.random.default_rng(0), (72, 4, 4)
    put(path, FLAG=random.random(shape) < 0.2, WEIGHT_SPECTRUM=random.uniform(0, 2, shape).astype("f4"))
    return path


def summed(workspace, solint, gaintype="G", combine=()):
    layout = lay_out(workspace, Term("phase", Solint.parse(solint), gaintype, frozenset(combine), even=False)).layout
    return layout, join(list(gather(workspace, layout, None, amplitude_weight=True)))


def test_the_kernel_equals_a_plain_loop(path):
    names = ("TIME", "DATA_DESC_ID", "ANTENNA1", "ANTENNA2", "DATA", "MODEL_DATA", "FLAG", "WEIGHT_SPECTRUM")
    time, setup, first, second, data, model, flag, weight = get(path, *names)
    pairs = sorted(set(zip(first, second, strict=True)))
    expected = np.zeros((2, 4, 2, 6, 6))
    for row, channel, hand in np.ndindex(72, 4, 2):
        index = row, channel, 3 * hand
        v, m, w = complex(data[index]), complex(model[index]), float(weight[index])
        x = w * v * m.conjugate()
        cell = (
            int(time[row] - time[0] + 1) // 30,
            2 * setup[row] + channel // 2,
            hand,
            pairs.index((first[row], second[row])),
        )
        if not flag[index]:
            expected[cell] += [x.real, x.imag, w * abs(m) ** 2, w * abs(v) ** 2, 1, w * abs(v * m) ** 0.5]
    with Workspace(path, model_column=True) as workspace:
        np.testing.assert_allclose(summed(workspace, "30s,2ch")[1].terms, expected, atol=1e-12)


def test_regrouping_equals_summing_afresh(path):
    with Workspace(path, model_column=True) as workspace:
        fine, sums = summed(workspace, "int,1ch")
        coarse, expected = summed(workspace, "20s", "T", ["spw"])
    found = sums.regroup(fine, coarse)
    np.testing.assert_allclose(found.terms, expected.terms, atol=1e-12)
    np.testing.assert_allclose(found.moments, expected.moments, atol=1e-3)


def test_collecting_adds_overlapping_parts_and_keeps_only_the_intervals_asked_for(path):
    with Workspace(path, model_column=True) as workspace:
        sums = summed(workspace, "int")[1]
    found = collect(iter([sums[2:5], sums[:0], sums[:3]]), np.array([1, 2, 4, 5]))
    assert found.intervals.tolist() == [1, 2, 4]
    np.testing.assert_array_equal(found.terms, [sums.terms[1], 2 * sums.terms[2], sums.terms[4]])
    np.testing.assert_array_equal(found.rows, sums.rows[[1, 2, 4]] * [1, 2, 1])
    np.testing.assert_array_equal(found.tally, 3 * sums.tally)


@pytest.mark.parametrize("memory", [0, 1e9])
def test_averaged_channels_keep_the_coherence_with_a_flat_model(path, memory):
    put(path, MODEL_DATA=np.ones((72, 4, 4), "c8"))
    with Workspace(path, model_column=True) as workspace:
        expected = summed(workspace, "int")[1]
        assert workspace.keep(average=3, memory=memory) == bool(memory)
        found = summed(workspace, "int")[1]
    np.testing.assert_allclose(found.terms[..., :3], expected.terms[..., :3], atol=1e-5)


def test_a_dump_spread_over_several_stamps_is_one_integration(real):
    with Workspace(real("day2_TDEM0003_10s_norx_1src_1spw.ms")) as workspace:
        layout = lay_out(workspace, Term()).layout
        assert len(workspace.timeline.time) == 15
    assert layout.intervals.rows.tolist() == [136, *8 * [153]]


def test_even_intervals_leave_no_short_one(tmp_path):
    with Workspace(small_set(tmp_path / "a.ms", antennas=3, integrations=10).metadata.path) as workspace:
        solint = replace(Solint("int"), time=45.0)
        assert (lay_out(workspace, Term(solint=solint, even=False)).layout.intervals.rows // 3).tolist() == [5, 4, 1]
        assert (lay_out(workspace, Term(solint=solint)).layout.intervals.rows // 3).tolist() == [5, 5]
