"""Gains made up for tests of the file formats."""

from dataclasses import fields

import numpy as np

from selfcal.gains.table import Gains, Quality, Solutions
from selfcal.visibilities import Field, Metadata, Window

START = 5.0e9


def made_metadata(antennas=4):
    windows = (
        Window(1.0e9 + 1e6 * np.arange(3), np.full(3, 1e6)),
        Window(1.5e9 + 1e6 * np.arange(2), np.full(2, 1e6)),
        Window(2.0e9 - 2e6 * np.arange(3), np.full(3, 2e6), "LSRK"),
    )
    positions = np.array([-1601185.0, -5041977.0, 3554876.0]) + 64.0 * np.arange(antennas)[:, None] * [1, 2, 3]
    names = tuple(f"ea{index:02d}" for index in range(antennas))
    sky = (Field("one", 1.0, 0.5), Field("two", 2.0, -0.25, "ICRS"))
    return Metadata(None, "VLA", names, positions, np.full(antennas, 25.0), sky, windows)


def made_gains(metadata=None, *, time=None, hands=2, per_channel=False, windows=(0, 2), flagged=0.1, seed=0):
    metadata = metadata or made_metadata()
    time = START + 10.0 * np.arange(5) if time is None else time
    rng = np.random.default_rng(seed)
    parts = []
    for window in windows:
        frequency, width = metadata.windows[window].frequency, metadata.windows[window].width
        if not per_channel:
            frequency, width = frequency.mean(keepdims=True), width.sum(keepdims=True)
        shape = (len(time), len(frequency), len(metadata.antenna_names), hands)
        flag = rng.random(shape) < flagged
        gain = np.where(flag, 1, rng.uniform(0.5, 2, shape) * np.exp(1j * rng.uniform(-np.pi, np.pi, shape)))
        each = (*shape[:2], hands)
        cost, gap, margin = rng.random((3, *each))
        verdict = rng.integers(0, 3, each).astype(np.int8)
        zeros = np.zeros(len(time), dtype=np.int32)
        parts.append(
            Solutions(
                window=window,
                time=time,
                field=zeros,
                scan=zeros + 1,
                observation=zeros,
                frequency=frequency,
                width=width,
                gain=gain.astype(np.complex64),
                flag=flag,
                snr=rng.random(shape, dtype=np.float32),
                error=rng.random(shape, dtype=np.float32),
                reference=rng.integers(0, shape[2], len(time)).astype(np.int32),
                group=np.zeros(shape, dtype=np.int16),
                quality=Quality(verdict, verdict == 1, cost, gap, margin, np.full(each, np.nan)),
                span=time[:, None] + [-4.0, 4.0],
            )
        )
    return Gains(metadata, tuple(parts), settings={"solint": "10s", "refant": ["ea01", "ñ"], "minsnr": 3.0})


def assert_same(found, expected):
    """Compare two Solutions, or two Quality objects, in value and type."""
    for item in fields(expected):
        one, other = getattr(found, item.name), getattr(expected, item.name)
        if isinstance(other, Quality):
            assert_same(one, other)
        elif isinstance(other, np.ndarray):
            assert (one.dtype, one.shape) == (other.dtype, other.shape), item.name
            np.testing.assert_allclose(one, other, rtol=3e-7 if item.name == "gain" else 0, err_msg=item.name)
        else:
            assert one == other, item.name
