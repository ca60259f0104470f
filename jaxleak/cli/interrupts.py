"""Make Ctrl-C reliable.

A KeyboardInterrupt can crash the import of an extension module, and Python discards one that is
raised in JAX's garbage-collection hook. In both cases it is raised again a moment later.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_DELAY = 0.05  # seconds


def _imports(frame: FrameType | None) -> int:
    """How many frames of the stack belong to imports in progress."""
    count = 0
    while frame is not None:
        count += "importlib._bootstrap" in frame.f_code.co_filename
        frame = frame.f_back
    return count


@contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Within the block, Ctrl-C raises KeyboardInterrupt where that is safe, and is never lost."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    outer, old_hook = _imports(sys._getframe()), sys.unraisablehook
    timers: list[threading.Timer] = []

    def again() -> None:
        timers.append(threading.Timer(_DELAY, _thread.interrupt_main))
        timers[-1].start()

    def handle(_: int, frame: FrameType | None) -> None:
        if _imports(frame) <= outer:
            raise KeyboardInterrupt
        again()

    def hook(lost: Any) -> None:
        again() if lost.exc_type is KeyboardInterrupt else old_hook(lost)

    signal.signal(signal.SIGINT, handle)
    sys.unraisablehook = hook
    try:
        yield
    finally:
        for timer in timers:
            timer.cancel()
        sys.unraisablehook = old_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
