"""``jaxleak aperture``."""

import argparse
from typing import Any

from jaxleak.cli import options, output
from jaxleak.errors import InputError

HELP = "measure the polarization inside an aperture, less the background and the leakage"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser, fit_roll=True)
    group = parser.add_argument_group("aperture")
    group.add_argument(
        "--aperture", metavar="ARCSEC|FILE", help="the radius of a circle, or a region file (60)"
    )
    options.add_pair(group, "--center", "RA DEC", "the circle's centre in degrees (the source)")
    group.add_argument(
        "--background",
        nargs="+",
        metavar="ARCSEC|FILE",
        help="the two radii of an annulus, or a region file (none)",
    )
    group.add_argument(
        "--edges", nargs="+", type=options.positive, metavar="KEV", help="of several bands"
    )
    group.add_argument("--weights", choices=("mu", "w_mom"), help="event weights (none)")
    group.add_argument(
        "--no-acceptance", dest="acceptance", action="store_false", help="do not weight by 1/area"
    )
    source = parser.add_argument_group("source")
    source.add_argument("--intensity", metavar="IMAGE", help="its sharp image, if it is extended")
    source.add_argument("--arf", metavar="FILE", help="of Chandra, if that is an event list")
    text = "a point source of free flux; may be repeated"
    options.add_pair(
        source, "--point-source", "RA DEC", text, action="append", dest="point_sources"
    )
    source.add_argument("--point-radius", type=options.positive, metavar="ARCSEC", help="(4)")
    options.add_model(parser)
    options.add_output(parser, required=False, figure=False)


def run(args: argparse.Namespace) -> dict[str, Any]:
    output.check_outputs(args)
    if args.edges and args.band:
        raise InputError("--edges and --band both set the energies: give one of them")
    keywords = options.given(args, "acceptance", "leakage") | options.model_options(args)
    if args.aperture:
        keywords["aperture"] = _shape([args.aperture])
    if args.background:
        keywords["background"] = _shape(args.background)
    import jaxleak

    keywords |= options.field_options(args) | {"band": args.edges or args.band}
    return output.deliver(jaxleak.measure_aperture(options.observation(args), **keywords), args)


def _shape(words: list[str]) -> Any:
    """Radii as numbers, or else the name of a region file."""
    try:
        values: list[Any] = [float(word) for word in words]
    except ValueError:
        values = list(words)
    return values[0] if len(values) == 1 else tuple(values)
