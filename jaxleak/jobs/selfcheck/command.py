"""``jaxleak selfcheck``."""

import argparse
from typing import Any

HELP = "name the device, and compare its results with the CPU's"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has no options of its own."""


def run(args: argparse.Namespace) -> dict[str, Any]:
    from jaxleak.jobs.selfcheck.job import check_device
    from jaxleak.summary import plain

    return plain(check_device())
