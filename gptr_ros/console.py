"""Progress bars, and keeping the log of a side run out of the user's sight."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            texts.append(record.getMessage())

    before, logger.handlers = logger.handlers, [Collector(level)]
    try:
        yield texts
    finally:
        logger.handlers = before


@contextmanager
def progress_bar(label: str, total: int = 0) -> Iterator[Callable[..., None]]:
    """Yields a function that takes how much is done, and perhaps a new total. The bar shows on a terminal only."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, refresh_per_second=4
    ) as bar:
        task = bar.add_task(label, total=total or None)
        yield lambda done, total=None: bar.update(task, completed=done, total=total or None)
