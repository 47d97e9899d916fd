"""How `--memory` is shared out."""

import re

import pytest

from selfcal import UsageError
from selfcal.loop import memory
from selfcal.loop.options import LoopOptions
from selfcal.synthesis.memory import imaging_bytes


@pytest.mark.parametrize(("limit", "size"), [(1e8, None), (8e8, 2048), (2e9, 8192), (1e6, 4096)])
def test_too_little_is_refused_with_a_figure_that_is_enough(limit, size):
    with pytest.raises(UsageError, match="Give --memory") as refusal:
        memory.budget(limit, size)
    advised = LoopOptions(memory=re.search(r"Give --memory (\S+)", str(refusal.value))[1]).memory_bytes
    assert memory.budget(advised, size).bounds_the_process


def test_larger_images_leave_less_for_the_data():
    small, large = memory.budget(4e9, 256), memory.budget(4e9, 4096)
    assert small.further_terms > large.further_terms == 0
    assert small.spare - large.spare == imaging_bytes(4096) - imaging_bytes(256)
    assert memory.budget(8e9, 4096, terms=2).spare < memory.budget(8e9, 4096).spare


@pytest.mark.parametrize(("free", "total"), [(64e9, 32e9), (4e9, 2e9)])
def test_the_default_follows_the_free_memory(monkeypatch, free, total):
    monkeypatch.setattr(memory, "free_bytes", lambda: free)
    assert memory.budget(None, 512).total == total
    with pytest.raises(UsageError, match="are free"):
        memory.budget(None, 8192 * 4)
