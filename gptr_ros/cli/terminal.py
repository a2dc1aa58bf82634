"""The edge of the program, where logs become lines and exceptions become an exit status."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gptr_ros.errors import EstimationError, InputError


def printable(text: str) -> str:
    """A name from a recording must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class _Lines(logging.Handler):
    """Looks up the stream each time, so that a progress bar can redirect it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(
            printable(record.getMessage()),
            file=sys.stderr if record.levelno > logging.INFO else sys.stdout,
            flush=True,
        )


@contextmanager
def reporting() -> Iterator[None]:
    logger, handler = logging.getLogger("gptr_ros"), _Lines()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    except (InputError, EstimationError) as error:
        print(printable(f"Error: {error}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print(
            "Error: there is not enough memory. Choose a coarser grid, map or knot spacing, or a shorter input.",
            file=sys.stderr,
        )
        sys.exit(2)
    except BrokenPipeError:
        raise
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        print(
            f"Error: {error.strerror or error}{place}. Check the path, its permissions and the free space.",
            file=sys.stderr,
        )
        sys.exit(2)
    finally:
        logger.removeHandler(handler)


@contextmanager
def polite_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that the work so far can be written. The next one acts."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def note(*_: object) -> None:
        asked.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
