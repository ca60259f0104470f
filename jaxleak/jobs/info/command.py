"""``jaxleak info``."""

import argparse
from typing import Any

from jaxleak.cli import options, output

HELP = "show what is found in an observation and what is assumed"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser, binned=True)
    group = parser.add_argument_group("output")
    group.add_argument(
        "--figure", metavar="FILE", help="draw the image, and the rate and position against time"
    )
    group.add_argument("--overwrite", action="store_true", help="replace an existing figure")


def run(args: argparse.Namespace) -> dict[str, Any]:
    output.check_outputs(args)
    from dataclasses import replace

    from jaxleak.io.mission import noted
    from jaxleak.jobs.info.job import describe_observation

    with noted() as doubts:
        info = describe_observation(options.events_or_maps(args), **options.given(args, "band"))
    summary = replace(info, doubts=tuple(dict.fromkeys(doubts))).summary()
    drawn = args.figure and output.is_writer()
    if drawn and output.draw(lambda: _plot(info), args.figure, args.overwrite):
        summary["figure"] = args.figure
    return summary


def _plot(info: Any) -> Any:
    from jaxleak.jobs.info.figure import plot_observation

    return plot_observation(info)
