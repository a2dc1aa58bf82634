"""The start of the `gptr` command. It imports little before it is ready for Ctrl-C."""

import atexit
import gc
import os
import signal
import sys
from contextlib import suppress

_M_ARENA_MAX = -8
_INTERRUPTED = 130


def _keep_one_heap() -> None:
    """glibc gives each thread a heap of its own, and what one has freed is then of no use to the others."""
    import ctypes

    with suppress(AttributeError, OSError):  # another C library
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _run() -> None:
    # The matrices are small: more threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _keep_one_heap()
    gc.set_threshold(200_000)  # importing makes many objects and little garbage
    atexit.register(gc.freeze)  # nor is there any point in collecting them on the way out
    from gptr_ros.cli.app import app
    from gptr_ros.cli.terminal import reporting

    with reporting():
        app(prog_name="gptr")


def main() -> None:
    """A library that is interrupted while it loads may raise anything, so the signal itself is noted."""
    interrupts = []

    def interrupt(*_: object) -> None:
        interrupts.append(True)
        raise KeyboardInterrupt

    try:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, interrupt)
        _run()
    except BaseException as error:
        if not (interrupts or isinstance(error, KeyboardInterrupt)):
            raise
        print("Interrupted.", file=sys.stderr)
        sys.exit(_INTERRUPTED)
