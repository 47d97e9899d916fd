"""Closure phases on fixed loops, against products of the visibilities themselves."""

import json
from dataclasses import replace

import numpy as np
import pytest

import selfcal
from tests.sets import small_set


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    small_set(path := tmp_path_factory.mktemp("closures") / "a.ms", channels=1, correlations=1, integrations=30)
    return path


def product(data, values, loop):
    """Go round a loop at each time, row by row."""
    total = 1
    for tail, head in zip(loop, (*loop[1:], loop[0]), strict=True):
        tail, head = (data.antenna_names.index(name) for name in (tail, head))
        own = values[(data.antenna1 == min(tail, head)) & (data.antenna2 == max(tail, head)), 0, 0]
        total = total * (own if tail < head else own.conj())
    return total


def test_data_and_model_share_loops_of_any_order_and_differ_by_the_noise(path):
    data = selfcal.read(path)
    ring = np.isin(data.antenna2 - data.antenna1, (1, 6)) | ((data.antenna1 == 0) & (data.antenna2 == 3))
    tracks = selfcal.closures(data := replace(data, flag=~ring), model="column")
    assert len(tracks.loops) == 2 and min(map(len, tracks.loops)) == 4
    for index, loop in enumerate(tracks.loops):
        for found, values in ((tracks.data, data.data), (tracks.model, data.model)):
            np.testing.assert_allclose(
                np.angle(product(data, values, loop) * np.exp(-1j * found[:, index])), 0, atol=1e-5
            )
    assert tracks.misfit() == pytest.approx([1, 1], abs=0.35)


def test_a_named_loop_is_open_while_a_baseline_is_flagged(path, command, tmp_path):
    data = selfcal.read(path)
    loop, early = tuple(data.antenna_names[index] for index in (4, 1, 2, 6)), data.time == data.time.min()
    tracks = selfcal.closures(replace(data, flag=early & (data.antenna1 == 1)), loop=[loop])
    assert tracks.model is None and np.isnan(tracks.data[:, 0]).tolist() == [True] + [False] * 29
    done = command("closures", path, "--loop", ",".join(loop), "--json", "--out", tmp_path / "loops.png")
    found = np.array(json.loads(done.stdout)["data_deg"])[:, 0]
    np.testing.assert_allclose(found, np.angle(product(data, data.data, loop), deg=True), atol=1e-3)
    assert (tmp_path / "loops.png").exists()
    with pytest.raises(selfcal.UsageError, match="three or more"):
        selfcal.closures(path, loop="0,1,0")


def test_the_loops_of_one_problem_serve_another():
    first, second = np.triu_indices(6, 1)
    data, model = np.random.default_rng(0).normal(size=(2, 15, 2)) @ [1, 1j]
    own = selfcal.closure_phases(first, second, data)
    assert own.loops != selfcal.closure_phases(first, second, model).loops
    np.testing.assert_allclose(own.of(model), selfcal.closure_phases(first, second, model, weights=abs(data)).phases)
    model[own.baselines[0]] = 0
    assert np.isnan(own.of([model, data])).sum(axis=1).tolist() == [1, 0]
