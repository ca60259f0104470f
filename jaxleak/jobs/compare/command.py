"""``jaxleak compare``."""

import argparse
from typing import Any

from jaxleak.cli import options, output

HELP = "fit an observation or counts images with several PSFs"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser, fit_roll=True, binned=True)
    options.add_field(parser)
    options.add_model(parser, psf=False).add_argument(
        "--psf", action="append", help=f"{options.PSF_HELP}; repeat it (compact and symmetric)"
    )
    options.add_output(parser, required=False)


def run(args: argparse.Namespace) -> dict[str, Any]:
    output.check_outputs(args)
    import jaxleak

    result = jaxleak.compare_psfs(
        options.events_or_maps(args), **options.field_options(args), **options.model_options(args)
    )
    return output.deliver(result, args, lambda found: jaxleak.plot_comparison(found))
