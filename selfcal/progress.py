"""Progress bars on standard error, drawn only when that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_display: list[Any] = []


@contextmanager
def progress(label: str | None, total: int | None) -> Iterator[Callable[[], None]]:
    """Show a bar of `total` steps, if it has a label, and yield the function that advances it. Bars can nest."""
    if label is None or sys.stderr is None or not sys.stderr.isatty():
        yield lambda: None
        return
    with ExitStack() as stack:
        if not _display:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

            columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
            bars = Progress(
                *columns, TimeElapsedColumn(), console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            _display.append(stack.enter_context(bars))
            stack.callback(_display.clear)
        display = _display[0]
        task = display.add_task(label, total=total)
        stack.callback(display.remove_task, task)
        yield lambda: display.advance(task)
