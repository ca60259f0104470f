"""``jaxleak info``."""

import argparse
from typing import Any

from jaxleak.cli import options

HELP = "show what is found in an observation and what is assumed, without fitting"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser, binned=True)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from dataclasses import replace

    from jaxleak.io.mission import noted
    from jaxleak.jobs.info.job import describe_observation

    with noted() as doubts:
        info = describe_observation(options.events_or_maps(args), **options.given(args, "band"))
    return replace(info, doubts=tuple(dict.fromkeys(doubts))).summary()
