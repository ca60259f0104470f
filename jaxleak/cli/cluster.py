"""The options with which several processes share one command."""

import argparse
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from jaxleak.cli import options, parsing
from jaxleak.errors import InputError

# What may differ between the processes. Of a file, only whether it is given must agree.
_OWN = (
    "run cluster coordinator processes process_index join_timeout "
    "out figure magnetic overwrite json quiet"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several processes")
    group.add_argument(
        "--cluster", action="store_true", help="share the job among the processes of srun or mpirun"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    group.add_argument(
        "--processes", type=parsing.whole, metavar="N", help="the number of processes"
    )
    group.add_argument(
        "--process-index", type=parsing.whole, metavar="I", help="this process's index, from 0"
    )
    group.add_argument(
        "--join-timeout",
        type=parsing.positive,
        metavar="SECONDS",
        help="how long to wait for the other processes (300)",
    )


@contextmanager
def joined(args: argparse.Namespace) -> Iterator[None]:
    """Join the other processes, if the command has these options and any is given."""
    address = options.given(args, "coordinator", "processes", "process_index")
    if not getattr(args, "cluster", False) and not address:
        yield
        return
    from jaxleak.infer.devices import is_writer, join_cluster

    join_cluster(**address, timeout=args.join_timeout or 300.0)
    # The library that links CPUs reports on standard output, which is for the summary alone.
    kept = os.dup(1)
    os.dup2(2, 1)
    writer = is_writer()
    try:
        _check_alike(args)
        yield
    finally:
        os.dup2(kept if writer else os.open(os.devnull, os.O_WRONLY), 1)


def _check_alike(args: argparse.Namespace) -> None:
    """Processes that do different sums would wait for each other for ever."""
    import jax

    from jaxleak.infer.devices import collect

    if len({len(jax.local_devices(n)) for n in range(jax.process_count())}) > 1:
        raise InputError("the processes have different numbers of devices: give each as many")
    shared = {name: value for name, value in vars(args).items() if name not in _OWN.split()}
    shared["checkpoint"] = bool(shared.get("checkpoint"))
    words = jax.tree.map(lambda v: "file" if os.path.exists(str(v)) else v, shared)
    digests = collect([zlib.crc32(repr(words).encode())])
    if (digests != digests[0]).any():
        raise InputError(
            "the processes were given different options, or do not all see the files: "
            "give all the same command"
        )


def leave(status: int, line: str) -> None:
    """End a process that failed after it had joined, and the others with it."""
    devices = sys.modules.get("jaxleak.infer.devices")
    if lifeline := getattr(devices, "lifeline", None):
        lifeline.abandon(status, line, show=True)
