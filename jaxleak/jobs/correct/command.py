"""``jaxleak correct``."""

import argparse
from typing import Any

from jaxleak.cli import options, output

HELP = "subtract the leakage from an observation's Q and U maps"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser, fit_roll=True, binned=True)
    options.add_field(parser)
    options.add_model(parser)
    options.add_output(parser).add_argument(
        "--pmap", metavar="DIR", help="also write each detector's corrected maps for ixpeobssim"
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    output.check_outputs(args)
    import jaxleak
    from jaxleak.output import check_output

    if args.pmap:
        check_output(args.pmap, args.overwrite, folder=True)
    result = jaxleak.correct_leakage(
        options.events_or_maps(args), **options.field_options(args), **options.model_options(args)
    )
    more = {}
    if args.pmap and output.is_writer():  # first, as --out may lie in the same new folder
        more["pmap"] = [str(path) for path in result.save_pmap(args.pmap, args.overwrite)]
    return output.deliver(result, args, lambda found: jaxleak.plot_correction(found)) | more
