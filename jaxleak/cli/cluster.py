"""The options with which several processes share one command."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager

from jaxleak.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several processes")
    group.add_argument("--cluster", action="store_true", help="join the others of srun or mpirun")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="or: the address of process 0")
    group.add_argument("--processes", type=options.whole, metavar="N", help="how many there are")
    group.add_argument("--process-index", type=options.whole, metavar="I", help="this one, from 0")


@contextmanager
def joined(args: argparse.Namespace) -> Iterator[None]:
    """Join the other processes, if the command has these options and any is given."""
    address = [getattr(args, name, None) for name in ("coordinator", "processes", "process_index")]
    if not getattr(args, "cluster", False) and address == [None] * 3:
        yield
        return
    from jaxleak.infer.devices import is_writer, join_cluster

    join_cluster(address[0], address[1], address[2])
    # The library that links CPUs reports on standard output, which is for the summary alone.
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(kept if is_writer() else os.open(os.devnull, os.O_WRONLY), 1)
