"""``jaxleak spectra``."""

import argparse
from typing import Any

from jaxleak.cli import options, output
from jaxleak.cli.apertures import add_apertures, aperture_options

HELP = "write I, Q and U spectra without the leakage, with responses, for XSPEC, 3ML or Sherpa"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = add_apertures(
        parser,
        center="the circle's centre in degrees (the source)",
        each="spectra for each shape of the file",
    )
    group.add_argument(
        "--weights",
        type=str.lower,
        choices=("none", "w_mom", "neff"),
        help="w_mom, or neff, gives the mission's weighted spectra (none)",
    )
    group.add_argument(
        "--unmix",
        action="store_true",
        help="the spectra of the light emitted in each shape; needs --intensity or --point-source",
    )
    options.add_output(parser, folder=True)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from jaxleak.output import check_output

    check_output(args.out, args.overwrite, folder=True)
    output.check_outputs(argparse.Namespace(**vars(args) | {"out": None}))
    keywords = aperture_options(args) | options.given(args, "unmix")
    import jaxleak

    result = jaxleak.measure_spectra(options.observation(args), **keywords)
    summary = result.summary()
    if output.is_writer():
        summary |= {"files": result.save(args.out, args.overwrite), "out": str(args.out)}
        if args.figure and output.draw(
            lambda: jaxleak.plot_spectra(result), args.figure, args.overwrite
        ):
            summary["figure"] = str(args.figure)
    return summary
