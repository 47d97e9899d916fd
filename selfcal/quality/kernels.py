"""The two loops over every sample: subtracting the model, and summing each row."""

from __future__ import annotations

import math

import numpy as np

from imaging.jit import kernel

LARGEST_POWER = 1e30  # wilder samples are held to this, so that their sums stay finite
SMALLEST_POWER = 1e-36
REAL_SUMS = (
    *("count", "weight", "log", "power", "peak", "peak_power", "first_weight", "channels_weight", "alternate_weight"),
    *("model", "model_x", "model_xx"),
)
COMPLEX_SUMS = ("sum", "first_sum", "channels_sum", "alternate_sum", "model_sum", "lean", "lean_x")


@kernel
def subtract(
    data: np.ndarray,
    weight: np.ndarray,
    usable: np.ndarray,
    hands: np.ndarray,
    model: np.ndarray,
    residual: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Fill `residual` and its weight `kept`, both (hand, row, channel). A `model` without rows is none."""
    step = np.uint64(weight.shape[1] > 1)
    for hand in range(len(hands)):
        correlation = np.uint64(hands[hand])
        for row in range(np.uint64(data.shape[0])):
            for channel in range(np.uint64(data.shape[1])):
                value, share = np.complex64(0), np.float32(0)
                if usable[row, channel, correlation]:
                    value, share = data[row, channel, correlation], weight[row, channel * step, correlation]
                    if len(model):
                        value -= model[row, channel]
                residual[hand, row, channel], kept[hand, row, channel] = value, share


@kernel
def sum_rows(
    residual: np.ndarray, weight: np.ndarray, model: np.ndarray, offset: np.ndarray, real: np.ndarray, sums: np.ndarray
) -> None:
    """Fill `real` and `sums`, (name, row), with `REAL_SUMS` and `COMPLEX_SUMS`.

    "first" is over the first hand, "channels" over the channels marked + in + - - +, and "alternate" in + - + -.
    """
    for row in range(np.uint64(residual.shape[1])):
        count = total = logarithm = power = peak = peak_power = first = outer = even = strength = moment = second = 0.0
        whole = of_first = of_outer = of_even = of_model = lean = lean_x = 0j
        product = 1.0
        for hand in range(np.uint64(residual.shape[0])):
            for channel in range(np.uint64(residual.shape[2])):
                share = np.float64(weight[hand, row, channel])
                if share == 0:
                    continue
                x, y = np.float64(residual[hand, row, channel].real), np.float64(residual[hand, row, channel].imag)
                squared, weighted = min(x * x + y * y, LARGEST_POWER), complex(share * x, share * y)
                count, total, power, whole = count + 1, total + share, power + share * squared, whole + weighted
                peak, peak_power = max(peak, squared), max(peak_power, share * squared)
                product *= squared + SMALLEST_POWER  # one logarithm serves many samples
                if not 1e-200 < product < 1e200:
                    logarithm, product = logarithm + math.log(product), 1.0
                if (np.int64(channel) + 1) & 2 == 0:
                    outer, of_outer = outer + share, of_outer + weighted
                if np.int64(channel) & 1 == 0:
                    even, of_even = even + share, of_even + weighted
                if len(model):
                    sky, place = np.complex128(model[row, channel]), offset[channel]
                    own, along = share * (sky.real**2 + sky.imag**2), weighted * sky.conjugate()
                    strength, moment, second = strength + own, moment + own * place, second + own * place * place
                    of_model += complex(share * sky.real, share * sky.imag)
                    lean, lean_x = lean + along, lean_x + complex(along.real * place, along.imag * place)
            if hand == 0:
                first, of_first = total, whole
        logarithm += math.log(product)
        for index, value in enumerate(
            (count, total, logarithm, power, peak, peak_power, first, outer, even, strength, moment, second)
        ):
            real[index, row] = value
        for index, summed in enumerate((whole, of_first, of_outer, of_even, of_model, lean, lean_x)):
            sums[index, row] = summed
