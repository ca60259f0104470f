"""What a command prints and writes: summaries, warnings, errors, products and figures."""

import argparse
import json
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TextIO, TypeVar

from jaxleak.errors import JaxleakWarning, OutputError
from jaxleak.output import atomic_file, check_output
from jaxleak.summary import format_summary, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_FORMATS = (".png", ".pdf", ".svg")
_READING = ("Reading", "Binning", "Finding the source", "Locating", "Downloading", "Summing")
_PATIENCE = 20.0  # seconds


class Result(Protocol):
    """What a job returns."""

    def summary(self) -> dict[str, Any]: ...

    def save(self, path: str, overwrite: bool = False) -> object: ...


R = TypeVar("R", bound=Result)


class _HeldLog:
    """A stream that holds back the stages that read the inputs, until `release`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._lock = stream, threading.RLock()
        self._held: list[str] | None = []

    def write(self, text: str) -> int:
        with self._lock:
            if self._held is not None and (text.startswith(_READING) or not text.strip()):
                self._held.append(text)
                return len(text)
            self.release()
            return self._stream.write(text)

    def release(self) -> None:
        with self._lock:
            self._stream.write("".join(self._held or ()))
            self._stream.flush()
            self._held = None

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


@contextmanager
def held_progress() -> Iterator[None]:
    """In a log, show progress once the inputs have been read, or have taken long.

    A mistake in them is then the log's only line. A terminal's bars wipe themselves.
    """
    if sys.stderr.isatty():
        yield
        return
    log = _HeldLog(sys.stderr)
    timer = threading.Timer(_PATIENCE, log.release)
    timer.start()
    try:
        with redirect_stderr(log):  # type: ignore[type-var]
            yield
    finally:
        timer.cancel()
    log.release()


def is_writer() -> bool:
    """Whether this process prints and writes: of several that share a job, only one does."""
    from jaxleak.infer import devices

    return devices.is_writer()


def one_line(text: str) -> str:
    return " ".join(line.strip() for line in text.splitlines() if line.strip())


def complain(text: str) -> None:
    """One line on standard error."""
    print(f"jaxleak: {one_line(text)}", file=sys.stderr, flush=True)


def unconverged(summary: dict[str, Any]) -> bool:
    return plain(summary.get("converged")) is False


def report(summary: dict[str, Any], notes: Sequence[str], *, as_json: bool) -> None:
    """Print the warnings on standard error, and the summary on standard output."""
    notes = list(dict.fromkeys(map(one_line, notes)))
    summary = plain(summary)
    if unconverged(summary) and not any("converge" in line for line in notes):
        notes.append("the fit did not converge; do not trust its values")
    for line in notes:
        complain(f"warning: {line}")
    if as_json:
        text = json.dumps({**summary, "warnings": notes}, allow_nan=False)
    else:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        text = format_summary(summary).encode(encoding, "backslashreplace").decode(encoding)
    print(text, flush=True)


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse, before any long work, an ``--out`` or ``--figure`` file that cannot be written."""
    out, figure = getattr(args, "out", None), getattr(args, "figure", None)
    if figure and Path(figure).suffix.lower() not in FIGURE_FORMATS:
        raise OutputError(f"cannot draw {figure}; end its name in {', '.join(FIGURE_FORMATS)}")
    if out and figure and Path(out).resolve() == Path(figure).resolve():
        raise OutputError(f"--out and --figure both name {out}; give each its own file")
    for path in (out, figure):
        if path:
            check_output(path, args.overwrite)


def draw(plot: Callable[[], "Figure"], path: str | Path, overwrite: bool) -> bool:
    """Write the figure that `plot` makes, and say whether that worked.

    A failure is only a warning, so that it never costs the user a result.
    """
    try:
        with atomic_file(path, overwrite) as scratch:
            plot().savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=130)
    except Exception as error:
        warnings.warn(
            f"the figure {Path(path).name} could not be drawn ({type(error).__name__}: {error}): "
            "the results are not affected",
            JaxleakWarning,
            stacklevel=2,
        )
        return False
    return True


def deliver(
    result: R, args: argparse.Namespace, plot: Callable[[R], "Figure"] | None = None
) -> dict[str, Any]:
    """Write `result` to ``--out`` and `plot(result)` to ``--figure``, and return its summary."""
    summary = dict(result.summary())
    if not is_writer():
        return summary
    if getattr(args, "out", None):
        result.save(args.out, overwrite=args.overwrite)
        summary["out"] = str(args.out)
    figure = getattr(args, "figure", None)
    if plot and figure and draw(lambda: plot(result), figure, args.overwrite):
        summary["figure"] = str(figure)
    return summary
