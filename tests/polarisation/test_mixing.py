"""Undoing Jones matrices, against matrix algebra."""

import numpy as np
import pytest

from selfcal import feeds
from selfcal.gains.mixing import _unmix


@pytest.mark.parametrize("bands", [1, 5])
def test_the_kernel_multiplies_the_matrices_in_any_order_of_correlations(bands):
    rng, order = np.random.default_rng(bands), feeds.matrix_order(("RR", "LL", "RL", "LR"))
    undo = np.eye(2) + 0.03 * rng.normal(size=(3, bands, 4, 2, 2, 2)) @ [1, 1j]
    stamp, first, second = rng.integers([[3], [4], [4]], size=(3, 20))
    data = (rng.normal(size=(20, 5, 4, 2)) @ [1, 1j]).astype(np.complex64)
    missing, out, failed = np.zeros(data.shape, bool), np.empty_like(data), np.empty(data.shape, bool)
    missing[0, 0, 2] = missing[1, 1, :2] = True
    _unmix(undo, stamp, first, second, order, data, missing, out, failed)
    matrices = np.where(missing, 0, data)[..., order].reshape(20, 5, 2, 2)
    expected = undo[stamp, :, first] @ matrices @ undo[stamp, :, second].conj().swapaxes(-1, -2)
    assert failed[1, 1].all() and failed.sum() == 4 and (out[1, 1] == data[1, 1]).all()
    np.testing.assert_allclose(out[..., order][~failed], expected.reshape(20, 5, 4)[~failed], atol=1e-6)
