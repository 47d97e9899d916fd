"""Running tasks on dask.distributed, which is imported only when a scheduler is given."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

from selfcal.errors import DataError, UsageError
from selfcal.io.reading import open_dataset
from selfcal.workspace.partition import Partition

CONNECT_SECONDS = 10

TABLE_LOCK = threading.RLock()
"""casacore is not thread-safe, and a worker may run several tasks at once."""


class Cluster:
    """A Dask client: the user's own, or one made from a scheduler's address and closed afterwards."""

    def __init__(self, scheduler: Any) -> None:
        self._owned = isinstance(scheduler, str)
        self.client = _connect(scheduler) if self._owned else scheduler
        try:
            self.client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError as error:
            self.close()
            raise DataError("The Dask scheduler has no workers. Start some with `dask worker ADDRESS`.") from error
        self.slots: int = max(1, sum(self.client.nthreads().values()))

    def map(self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any) -> Iterator[Any]:
        """Yield ``function(item, *arguments)`` in order, with a bounded number of results waiting.

        Arguments travel with each task and are not scattered, so that a task can be rerun when its worker dies.
        """
        from distributed import KilledWorker

        pending: deque[Any] = deque()
        try:
            for item in items:
                pending.append(self.client.submit(_Call(function, item, arguments), key=None, pure=False))
                if len(pending) > 2 * self.slots:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except KilledWorker as error:
            raise DataError("Dask workers died repeatedly on one task. Check their logs and memory limits.") from error
        finally:
            if pending:
                self.client.cancel(list(pending))

    def close(self) -> None:
        if self._owned:
            self.client.close()


class _Call:
    """A task whose arguments Dask does not search for futures or rebuild."""

    def __init__(self, function: Callable[..., Any], item: Any, arguments: tuple[Any, ...]) -> None:
        self.function, self.item, self.arguments = function, item, arguments

    def __call__(self) -> Any:
        return self.function(self.item, *self.arguments)


def on_partition(partition: Partition, index_only: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    """On a worker, call `function` with the partition's chunks, or with its rows alone."""

    def locked(items: Iterator[Any]) -> Iterator[Any]:
        while True:
            with TABLE_LOCK:
                item = next(items, None)
            if item is None:
                return
            yield item

    with TABLE_LOCK:
        data = open_dataset(partition.source.path)
    try:
        with closing(locked(partition.rows(data) if index_only else partition.chunks(data))) as items:  # type: ignore[type-var]
            return function(items, *arguments)
    finally:
        with TABLE_LOCK:
            data.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise UsageError("--scheduler needs Dask. Install selfcal with its `cluster` extra.") from error
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at {address}. Check the address, as in tcp://host:8786.") from error
