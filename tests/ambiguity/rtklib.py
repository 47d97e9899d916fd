"""RTKLIB's `lambda`, through pyrtklib."""

import numpy as np
import pyrtklib


def _array(values):
    array = pyrtklib.Arr1Ddouble(len(values))
    for i, value in enumerate(values.tolist()):
        array[i] = value
    return array


class Lambda:
    """The best two candidates. The arrays are copied in beforehand, so that timing `run` times the C code alone."""

    def __init__(self, estimate, covariance):
        self.n = len(estimate)
        self.arrays = [_array(x) for x in (estimate, covariance.ravel(), np.zeros(2 * self.n), np.zeros(2))]

    def run(self):
        """Whether it finished."""
        return getattr(pyrtklib, "lambda")(self.n, 2, *self.arrays) == 0

    def result(self):
        points = np.rint([self.arrays[2][i] for i in range(2 * self.n)]).astype(np.int64)
        return points.reshape(2, self.n), np.array([self.arrays[3][0], self.arrays[3][1]])
