"""``jaxleak plan``."""

import argparse
from typing import Any

from jaxleak.cli import options, output, parsing

HELP = "forecast the errors and the MDP of an observation, for each source or region"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_argument_group("source")
    brightness = source.add_mutually_exclusive_group(required=True)
    brightness.add_argument("--counts", type=parsing.positive, help="events per detector")
    brightness.add_argument(
        "--flux", type=parsing.positive, help="the flux in the band, in erg/cm2/s"
    )
    source.add_argument("--index", type=parsing.number, help="the photon index (2)")
    source.add_argument("--intensity", metavar="IMAGE", help="a sharp image (a point source)")
    options.add_arf(source)
    options.add_source_regions(source)
    options.add_pair(source, "--center", "RA DEC", "the pointing, and a point source, in degrees")
    source.add_argument(
        "--point-source",
        nargs=3,
        type=parsing.number,
        action="append",
        dest="point_sources",
        metavar=("RA", "DEC", "RATIO"),
        help="a further point source, RATIO times as bright as the source; may be repeated",
    )
    group = parser.add_argument_group("observation")
    group.add_argument(
        "--exposure", type=parsing.positive, required=True, metavar="SECONDS", help="the exposure"
    )
    group.add_argument(
        "--background-rate",
        type=parsing.number,
        metavar="RATE",
        help="counts/s per square arcmin, from 2 to 8 keV (1.15e-3, as in flight)",
    )
    options.add_detectors(group, roll_help=f"{options.ANGLES_HELP} (0)")
    group.add_argument("--psf", default="compact", help=f"{options.PSF_HELP} (compact)")
    group.add_argument(
        "--radius",
        type=parsing.positive,
        metavar="ARCSEC",
        help="the radius of the circle of events (as in fit)",
    )
    group = parser.add_argument_group("output")
    group.add_argument("--figure", metavar="FILE", help="draw the MDP against the exposure")
    group.add_argument("--overwrite", action="store_true", help="replace an existing figure")


def run(args: argparse.Namespace) -> dict[str, Any]:
    output.check_outputs(args)
    import jaxleak

    names = "exposure counts flux index background_rate point_sources center radius band du psf"
    forecast = jaxleak.plan_observation(
        regions=options.source_regions(args),
        roll=parsing.parse_roll(args.roll) or 0.0,
        **options.given(args, *names.split(), "recon"),
        **options.intensity_options(args),
    )
    return output.deliver(forecast, args, lambda found: jaxleak.plot_forecast(found))  # type: ignore[type-var]
