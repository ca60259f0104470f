"""``jaxleak predict``."""

import argparse
from typing import Any

from jaxleak.cli import options, output, parsing

HELP = "predict the leakage maps of a point source or an image"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "intensity",
        nargs="?",
        metavar="IMAGE",
        help="a sharp image of the source, or a Chandra event list (a point source)",
    )
    source = parser.add_argument_group("source")
    options.add_arf(source)
    options.add_emission(source)
    source.add_argument(
        "--spectrum", metavar="FILE", help="columns of keV and detected counts, in place of --index"
    )
    source.add_argument("--counts", type=parsing.positive, help="counts per detector (1)")
    group = parser.add_argument_group("observation")
    options.add_detectors(group, roll_help=f"{options.ANGLES_HELP} (0, with a warning)")
    options.add_pointing_errors(group)
    options.add_pair(
        group, "--pointing", "WEST NORTH", "the optical axis, in arcsec: adds vignetting"
    )
    options.add_model(parser)
    options.add_grid(parser)
    options.add_output(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    output.check_outputs(args)
    import jaxleak

    names = "q u index spectrum counts du recon band offset blur pointing"
    result = jaxleak.predict_leakage(
        roll=parsing.parse_roll(args.roll),
        **options.given(args, *names.split()),
        **options.intensity_options(args),
        **options.model_options(args),
        **options.grid_options(args),
    )
    return output.deliver(result, args, lambda found: jaxleak.plot_prediction(found))
