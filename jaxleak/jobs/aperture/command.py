"""``jaxleak aperture``."""

import argparse
from functools import partial
from typing import Any

from jaxleak.cli import options, output, parsing
from jaxleak.cli.apertures import add_apertures, aperture_options
from jaxleak.errors import InputError, OutputError

HELP = "measure the polarization in apertures, without background and leakage, as a table"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = add_apertures(
        parser,
        center="the centre of circles and patterns, in degrees (the source; with --align, the "
        "target)",
        each="a row for each shape of the file",
    )
    group.add_argument("--weights", choices=("mu", "w_mom"), help="event weights (none)")
    group.add_argument(
        "--no-acceptance", dest="acceptance", action="store_false", help="do not weight by 1/area"
    )
    _add_rows(parser.add_argument_group("rows"))
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="FILE", help="the table, as .fits, .ecsv or .csv")
    group.add_argument(
        "--figure", metavar="FILE", help="draw degree and angle against phase, time or energy"
    )
    group.add_argument("--contours", metavar="FILE", help="draw the rows' confidence contours")
    group.add_argument("--overwrite", action="store_true", help="replace existing outputs")


def _add_rows(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--unmix",
        action="store_true",
        help="the q and u of the light emitted in each shape; needs --intensity or --point-source",
    )
    group.add_argument(
        "--edges",
        nargs="+",
        type=parsing.positive,
        metavar="KEV",
        help="the edges of several bands",
    )
    for name, unit in (("phase", "PHASE"), ("time", "SECONDS")):
        bins = group.add_mutually_exclusive_group()
        bins.add_argument(
            f"--{name}-bins",
            type=parsing.whole,
            metavar="N",
            help=f"the number of equal {name} bins",
        )
        bins.add_argument(
            f"--{name}-edges",
            dest=f"{name}_bins",
            nargs="+",
            type=parsing.number,
            metavar=unit,
            help=f"the edges of the bins, in place of --{name}-bins",
        )
    group.add_argument(
        "--align",
        nargs="+",
        metavar="PATTERN",
        help="radial, tangential, or FITS maps of q and u: then q > 0 is along that pattern",
    )
    group.add_argument(
        "--thermal",
        nargs="+",
        type=parsing.number,
        metavar="SHARE",
        help="the unpolarized share of the photon flux, or one for each band (0)",
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    output.check_outputs(args)
    if args.contours:
        if args.contours == args.figure:
            raise OutputError(f"--figure and --contours both name {args.figure}: give two files")
        output.check_outputs(argparse.Namespace(**vars(args) | {"figure": args.contours}))
    if args.edges and args.band:
        raise InputError("--edges and --band both set the energies: give one of them")
    keywords = options.given(args, "unmix", "phase_bins", "time_bins", "thermal", "acceptance")
    if args.align:
        keywords["align"] = args.align[0] if len(args.align) == 1 else tuple(args.align)
    if args.edges:  # a Chandra event list is cut to the band
        args.band = [args.edges[0], args.edges[-1]]
    keywords |= aperture_options(args) | {"band": args.edges or args.band}
    import jaxleak

    result = jaxleak.measure_aperture(options.observation(args), **keywords)
    summary = output.deliver(result, args, lambda found: jaxleak.plot_table(found))
    if args.contours and output.is_writer():
        contours = partial(jaxleak.plot_table_contours, result)
        if output.draw(contours, args.contours, args.overwrite):
            summary["contours"] = args.contours
    if args.json:
        return summary
    return result.brief() | {k: summary[k] for k in ("out", "figure", "contours") if k in summary}
