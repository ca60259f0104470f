"""The options that ``aperture`` and ``spectra`` share: the regions, and the source in them."""

import argparse
from typing import Any

from jaxleak.cli import options, parsing


def add_apertures(parser: argparse.ArgumentParser, *, center: str, each: str) -> options.Group:
    """The observation, the apertures, the source and the model. Returns the apertures' group.

    `center` and `each` are the help of those two options.
    """
    options.add_observation(parser, fit_roll=True)
    group = parser.add_argument_group("aperture")
    shape = group.add_mutually_exclusive_group()
    shape.add_argument(
        "--aperture", metavar="ARCSEC|FILE", help="the radius of a circle, or a region file (60)"
    )
    options.add_pair(shape, "--annulus", "INNER OUTER", "an annulus instead, with radii in arcsec")
    options.add_pair(group, "--center", "RA DEC", center)
    group.add_argument(
        "--background",
        nargs="+",
        metavar="ARCSEC|FILE",
        help="subtract the background of an annulus of two radii, or of a region file (none)",
    )
    group.add_argument("--each", action="store_true", help=each)
    options.add_source(parser).add_argument(
        "--fit-intensity",
        action=argparse.BooleanOptionalAction,
        help="fit the image to IXPE's counts, or keep it fixed (fitted where they contradict it)",
    )
    options.add_from_counts(options.add_model(parser))
    return group


def aperture_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `add_apertures`."""
    keywords = options.given(args, "each", "fit_intensity", "from_counts", "scale_err")
    if args.aperture or args.annulus:
        keywords["aperture"] = args.annulus or parsing.parse_shape([args.aperture])
    return keywords | options.model_options(args) | options.field_options(args)
