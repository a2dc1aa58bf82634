"""Progress bars, and keeping the log of a side run out of the user's sight."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_displays: list[Any] = []  # the open one, which a bar within a bar joins


@contextmanager
def quiet() -> Iterator[None]:
    """For side runs, such as the many of an experiment."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


@contextmanager
def collected(level: int) -> Iterator[list[str]]:
    """What would have been logged from that level up, in place of logging anything."""
    logger, texts = logging.getLogger("gptr_ros"), list[str]()
    before = logger.handlers

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.name != "gptr_ros.kernels.warmup":
                texts.append(record.getMessage())
            else:  # a wait for the compiler is news now, and no finding
                for handler in before:
                    handler.handle(record)

    logger.handlers = [Collector(level)]
    try:
        yield texts
    finally:
        logger.handlers = before


@contextmanager
def progress_bar(label: str, total: int = 0) -> Iterator[Callable[..., None]]:
    """Yields a function that takes how much is done, and perhaps a new total. The bar shows on a terminal only."""
    if not (_displays or (sys.stderr and sys.stderr.isatty())):
        yield lambda *_: None
        return
    with ExitStack() as stack:
        if not _displays:
            from rich.console import Console
            from rich.progress import Progress

            display = Progress(console=Console(stderr=True), transient=True, refresh_per_second=4)
            _displays.append(stack.enter_context(display))
            stack.callback(_displays.clear)
        bars = _displays[0]
        task = bars.add_task(label, total=total or None)
        stack.callback(bars.remove_task, task)
        yield lambda done, total=None: bars.update(task, completed=done, total=total or None)
