"""Published problems, and helpers that several test files share."""

import numpy as np
import pytest

from selfcal.ambiguity import FloatSolution

# de Jonge and Tiberius (1996)
DELFT = np.array([5.45, 3.10, 2.97]), np.array([[6.290, 5.978, 0.544], [5.978, 6.292, 2.340], [0.544, 2.340, 6.288]])

# Massarweh (2025): one covariance by its factors, and the same rounded, with a float vector of our own
_LOWER = np.array([[1, 0, 0], [-0.499, 1, 0], [0.3, 0.2, 1]])
FACTORED = _LOWER * [0.09, 0.0784, 0.16] @ _LOWER.T
ROUNDED = (
    np.array([-0.57, 0.29, 0.59]),
    np.array([[0.090, -0.045, 0.027], [-0.045, 0.101, 0.002], [0.027, 0.002, 0.171]]),
)


def shown(value, digits=6):
    """Equal to a figure that is printed to so many decimals."""
    return pytest.approx(value, abs=10.0**-digits, rel=0)


def dual_model(estimate, slopes, variances, parameter_covariance, parameters=None):
    """The model in which the integers, given the parameters, are independent with these variances."""
    slopes, prior = np.array(slopes, float).reshape(len(estimate), -1), np.atleast_2d(parameter_covariance)
    return FloatSolution.from_blocks(
        estimate,
        np.diag(variances) + slopes @ prior @ slopes.T,
        parameters=np.zeros(len(prior)) if parameters is None else parameters,
        parameter_covariance=prior,
        cross_covariance=slopes @ prior,
    )
