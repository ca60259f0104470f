"""``jaxleak spectra``."""

import argparse
from typing import Any

from jaxleak.cli import options, output

HELP = "write I, Q and U spectra without the leakage, with responses, for XSPEC, 3ML or Sherpa"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser, fit_roll=True)
    group = parser.add_argument_group("aperture")
    shape = group.add_mutually_exclusive_group()
    shape.add_argument(
        "--aperture", metavar="ARCSEC|FILE", help="the radius of a circle, or a region file (60)"
    )
    options.add_pair(shape, "--annulus", "INNER OUTER", "in its place, two radii in arcsec")
    options.add_pair(group, "--center", "RA DEC", "the circle's centre in degrees (the source)")
    group.add_argument(
        "--background",
        nargs="+",
        metavar="ARCSEC|FILE",
        help="the two radii of an annulus, or a region file (none)",
    )
    group.add_argument("--each", action="store_true", help="spectra for each shape of the file")
    group.add_argument(
        "--weights",
        type=str.lower,
        choices=("none", "w_mom", "neff"),
        help="w_mom, or neff, gives the mission's weighted spectra (none)",
    )
    source = parser.add_argument_group("source")
    source.add_argument("--intensity", metavar="IMAGE", help="its sharp image, if it is extended")
    options.add_arf(source)
    text = "a point source of free flux; may be repeated"
    options.add_pair(
        source, "--point-source", "RA DEC", text, action="append", dest="point_sources"
    )
    source.add_argument(
        "--point-radius",
        type=options.positive,
        metavar="ARCSEC",
        help="radius of the image that a point source replaces (4)",
    )
    source.add_argument(
        "--fit-intensity",
        action=argparse.BooleanOptionalAction,
        help="mend the image by IXPE's counts, or trust it (mended where they contradict it)",
    )
    options.add_from_counts(options.add_model(parser))
    options.add_output(parser, folder=True)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from jaxleak.output import check_output

    check_output(args.out, args.overwrite, folder=True)
    output.check_outputs(argparse.Namespace(**vars(args) | {"out": None}))
    keywords = options.given(args, "each", "fit_intensity", "from_counts", "scale_err")
    keywords |= options.model_options(args)
    if args.aperture or args.annulus:
        keywords["aperture"] = args.annulus or options.parse_shape([args.aperture])
    import jaxleak

    result = jaxleak.measure_spectra(
        options.observation(args), **keywords, **options.field_options(args)
    )
    summary = result.summary()
    if output.is_writer():
        summary |= {"files": result.save(args.out, args.overwrite), "out": str(args.out)}
        if args.figure and output.draw(
            lambda: jaxleak.plot_spectra(result), args.figure, args.overwrite
        ):
            summary["figure"] = str(args.figure)
    return summary
