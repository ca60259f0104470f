"""The ``jaxleak`` command: pick a job, run it, and report its result or one line of error.

Each job has a module ``command`` with ``HELP``, ``add_arguments(parser)`` and
``run(args)``, which returns the result's summary. Modules import the science inside ``run``.
"""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from jaxleak import __version__
from jaxleak.cli import cache, cluster, output
from jaxleak.cli.interrupts import Terminated, reliable_interrupts
from jaxleak.errors import InputError, JaxleakError, JaxleakWarning
from jaxleak.infer.lifeline import LOST
from jaxleak.infer.rendezvous import ClusterError
from jaxleak.output import one_job
from jaxleak.progress import show_progress

# The order of --help. A command that is not named here comes last.
_ORDER = "demo info predict correct compare extract calibrate fit aperture spectra plan simulate"
FAILED, MISTAKE, DOUBTFUL, INTERRUPTED, TERMINATED = 1, 2, 3, 130, 143


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def command_names() -> list[str]:
    """The folders of ``jaxleak/jobs`` that hold a ``command.py``."""
    found = sorted(path.parent.name for path in Path(__file__).parents[1].glob("jobs/*/command.py"))
    return [name for name in dict.fromkeys(_ORDER.split() + found) if name in found]


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxleak",
        description="Predict and remove polarization leakage in IXPE data.",
        epilog="'jaxleak COMMAND --help' lists the options of a command.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxleak {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in command_names():
        module = import_module(f"jaxleak.jobs.{name}.command")
        command = commands.add_parser(
            name, help=module.HELP, description=module.HELP, allow_abbrev=False
        )
        module.add_arguments(command)
        report = command.add_argument_group("report")
        report.add_argument("--json", action="store_true", help="print one JSON object")
        report.add_argument("--quiet", action="store_true", help="show no progress")
        report.add_argument(
            "--strict",
            action="store_true",
            help="exit with status 3 after a warning, or a fit that did not converge",
        )
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        with reliable_interrupts():
            args = build_parser().parse_args(argv)
            if "numpy" not in sys.modules:  # so this process is the command's own
                _tune_process()
            cache.keep_compiled_code()
            summary, caught = _run(args)
        if output.is_writer():
            output.report(summary, [str(warning.message) for warning in caught], as_json=args.json)
    except Terminated:
        return _fail(TERMINATED, "terminated; existing outputs and checkpoints are whole")
    except KeyboardInterrupt:
        return _fail(INTERRUPTED, "interrupted; existing outputs are whole")
    except BrokenPipeError:  # `jaxleak ... | head`; keep Python's last flush quiet too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (JaxleakError, OSError) as error:
        return _fail(LOST if isinstance(error, ClusterError) else MISTAKE, f"error: {error}")
    except MemoryError:
        return _fail(MISTAKE, "error: out of memory; use a smaller --size or a larger --pixel")
    if summary.get("passed") is False:
        return FAILED
    warned = any(issubclass(warning.category, JaxleakWarning) for warning in caught)
    return DOUBTFUL if args.strict and (warned or output.unconverged(summary)) else 0


def _tune_process() -> None:
    # On small matrices, further threads only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and tracing make a million objects that stay. Python would search them for cycles
    # again and again, and once more at its exit, which takes an eighth of a short job.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _fail(status: int, text: str) -> int:
    cluster.leave(status, output.one_line(text))
    output.complain(text)
    return status


def _run(args: argparse.Namespace) -> tuple[dict[str, Any], list[warnings.WarningMessage]]:
    """The job's summary and its warnings, which are held back so that a failure is one line."""
    with ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always", JaxleakWarning)
        cache.mend_damage(caught)
        stack.enter_context(show_progress(not args.quiet))
        stack.enter_context(output.held_progress())
        stack.enter_context(one_job())
        if args.json:
            stack.enter_context(redirect_stdout(sys.stderr))
        stack.enter_context(cluster.joined(args))
        if getattr(args, "checkpoint", None):
            from jaxleak.infer.checkpoint import checkpointing

            stack.enter_context(checkpointing(args.checkpoint))
        summary = args.run(args)
    return summary, caught
