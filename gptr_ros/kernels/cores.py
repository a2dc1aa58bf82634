"""Sharing work among the processors."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS = 4  # more would wait for the interpreter's lock


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def shared_map(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """As `map`, for work that spends most of its time in kernels. Only a few results are held at once."""
    count, coming = min(cores(), _MOST_THREADS), deque[Future[_Result]]()
    with ThreadPoolExecutor(count) as threads:
        for item in items:
            coming.append(threads.submit(work, item))
            if len(coming) > count:
                yield coming.popleft().result()
        yield from (future.result() for future in coming)
