"""Progress of long work, shown on standard error when the user asks for it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

_FEWEST = 4  # steps from which a log shows the share that is done
_shown = ContextVar("jaxleak_progress", default=False)


class Bar(Protocol):
    def update(self, n: float = 1) -> object: ...


class _Silent:
    def update(self, n: float = 1) -> None:
        pass


class _Quarters:
    """Prints the share that is done, at each quarter."""

    def __init__(self, name: str, total: int) -> None:
        self.name, self.total, self.done = name, total, 0.0

    def update(self, n: float = 1) -> None:
        before, self.done = self.done, min(self.done + n, self.total)
        if 4 * self.done // self.total > 4 * before // self.total:
            print(f"{self.name} ... {self.done / self.total:.0%}", file=sys.stderr, flush=True)


@contextmanager
def show_progress(shown: bool = True) -> Iterator[None]:
    """Show the progress of all jaxleak work inside the ``with`` block, on standard error.

    Args:
        shown: False hides it again, inside a block that shows it.
    """
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def stage(name: str, total: int | None = None) -> Iterator[Bar]:
    """One step of a job: a bar in a terminal or notebook, a plain line in a log file."""
    if not _shown.get():
        yield _Silent()
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        from tqdm.auto import tqdm

        with tqdm(desc=name, total=total, leave=False, file=sys.stderr) as bar:
            yield bar
    else:
        print(f"{name} ...", file=sys.stderr, flush=True)
        yield _Quarters(name, total) if total and total >= _FEWEST else _Silent()
