"""Make Ctrl-C reliable, and treat SIGTERM, with which a scheduler ends a job, in the same way.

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

_DELAY = 0.05  # seconds


class Terminated(KeyboardInterrupt):
    """SIGTERM has arrived."""


_RAISED: dict[int, type[KeyboardInterrupt]] = {
    signal.SIGINT: KeyboardInterrupt,
    signal.SIGTERM: Terminated,
}
_DEFAULTS: dict[int, "signal._HANDLER"] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


def _imports(frame: FrameType | None) -> int:
    """How many frames of the stack belong to imports in progress."""
    count = 0
    while frame is not None:
        count += "importlib._bootstrap" in frame.f_code.co_filename
        frame = frame.f_back
    return count


@contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Within the block, both signals raise their exception where that is safe, and are never lost.

    A signal that is ignored, or has another handler, is left alone.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    taken = [number for number, usual in _DEFAULTS.items() if signal.getsignal(number) is usual]
    outer, old_hook = _imports(sys._getframe()), sys.unraisablehook
    timers: list[threading.Timer] = []

    def again(number: int) -> None:
        timers.append(threading.Timer(_DELAY, _thread.interrupt_main, [number]))
        timers[-1].start()

    def handle(number: int, frame: FrameType | None) -> None:
        if _imports(frame) <= outer:
            raise _RAISED[number]
        again(number)

    def hook(lost: "sys.UnraisableHookArgs") -> None:
        for number in taken:
            if lost.exc_type is _RAISED[number]:
                return again(number)
        return old_hook(lost)

    for number in taken:
        signal.signal(number, handle)
    sys.unraisablehook = hook
    try:
        yield
    finally:
        for timer in timers:
            timer.cancel()
        sys.unraisablehook = old_hook
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
