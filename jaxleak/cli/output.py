"""What a command prints and writes: summaries, warnings, errors, products and figures."""

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxleak.analysis.summary import format_summary, plain
from jaxleak.errors import OutputError

FIGURE_FORMATS = (".png", ".pdf", ".svg")


def one_line(text: str) -> str:
    return " ".join(line.strip() for line in text.splitlines() if line.strip())


def complain(text: str) -> None:
    """One line on standard error."""
    print(f"jaxleak: {one_line(text)}", file=sys.stderr, flush=True)


def report(summary: dict[str, Any], warnings: Sequence[str], *, as_json: bool) -> None:
    """Print the warnings on standard error, and the summary on standard output."""
    warnings = list(warnings)
    summary = plain(summary)
    if summary.get("converged") is False and not any("converge" in line for line in warnings):
        warnings.append("the fit did not converge; do not trust its values")
    for line in warnings:
        complain(f"warning: {line}")
    if as_json:
        text = json.dumps({**summary, "warnings": warnings}, allow_nan=False)
    else:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        text = format_summary(summary).encode(encoding, "backslashreplace").decode(encoding)
    print(text, flush=True)


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse, before any long work, an ``--out`` or ``--figure`` file that cannot be written."""
    from jaxleak.io.output import check_output

    out, figure = getattr(args, "out", None), getattr(args, "figure", None)
    if figure and Path(figure).suffix.lower() not in FIGURE_FORMATS:
        raise OutputError(f"cannot draw {figure}; end its name in {', '.join(FIGURE_FORMATS)}")
    if out and figure and Path(out).resolve() == Path(figure).resolve():
        raise OutputError(f"--out and --figure both name {out}; give each its own file")
    for path in (out, figure):
        if path:
            check_output(path, args.overwrite)


def save_figure(figure: Any, path: str | Path, overwrite: bool) -> None:
    """Write a matplotlib figure atomically."""
    from jaxleak.io.output import atomic_file

    with atomic_file(path, overwrite) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=130)


def deliver(
    result: Any, args: argparse.Namespace, plot: Callable[[Any], Any] | None = None
) -> dict[str, Any]:
    """Write `result` to ``--out`` and `plot(result)` to ``--figure``, and return its summary."""
    from jaxleak.fit.devices import is_writer

    summary = dict(result.summary())
    if not is_writer():
        return summary
    # Drawn first, so that a figure that fails leaves no product behind.
    figure = plot(result) if plot and getattr(args, "figure", None) else None
    if getattr(args, "out", None):
        result.save(args.out, overwrite=args.overwrite)
        summary["out"] = str(args.out)
    if figure is not None:
        save_figure(figure, args.figure, args.overwrite)
        summary["figure"] = str(args.figure)
    return summary
