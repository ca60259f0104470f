"""``jaxleak correct``."""

import argparse
from pathlib import Path
from typing import Any

from jaxleak.cli import options, output, parsing
from jaxleak.errors import OutputError

HELP = "subtract the leakage from an observation's Q and U maps"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser, fit_roll=True, binned=True)
    options.add_field(parser)
    model = options.add_model(parser)
    options.add_from_counts(model)
    model.add_argument(
        "--fit-intensity",
        action=argparse.BooleanOptionalAction,
        help="fit the image to IXPE's counts, or trust it (fitted if they contradict it)",
    )
    parser.set_defaults(model=None)  # so that the job knows whether one was named
    options.add_output(parser).add_argument(
        "--pmap", metavar="DIR", help="also write each detector's corrected maps for ixpeobssim"
    )
    group = parser.add_argument_group("coarse maps")
    group.add_argument("--coarse", metavar="FILE", help="write q and u in wide bins, as FITS")
    group.add_argument("--vectors", metavar="FILE", help="write the vectors above 3 sigma for DS9")
    group.add_argument(
        "--coarse-scale",
        type=parsing.positive,
        metavar="ARCSEC",
        help="the side of a bin, or the FWHM of --smooth (chosen from the counts)",
    )
    group.add_argument(
        "--smooth", action="store_true", help="smooth with a Gaussian, in place of binning"
    )
    options.add_magnetic(group)


def run(args: argparse.Namespace) -> dict[str, Any]:
    output.check_outputs(args)
    import jaxleak
    from jaxleak.output import check_output

    files = [path for path in (args.out, args.figure, args.coarse, args.vectors) if path]
    if len({Path(path).resolve() for path in files}) < len(files):
        raise OutputError("two outputs have the same name: give each its own file")
    for path in filter(None, (args.coarse, args.vectors)):
        output.check_outputs(argparse.Namespace(**vars(args) | {"out": path, "figure": None}))
    if args.pmap:
        check_output(args.pmap, args.overwrite, folder=True)
    result = jaxleak.correct_leakage(
        options.events_or_maps(args),
        **options.field_options(args),
        **options.model_options(args),
        **options.given(args, "from_counts", "fit_intensity", "scale_err"),
    )

    more: dict[str, Any] = {}
    coarse = None
    if args.coarse or args.vectors or args.coarse_scale or args.smooth:
        coarse = result.coarse(args.coarse_scale, smooth=args.smooth)
        more["coarse"] = coarse.summary()
    if args.pmap and output.is_writer():  # first, as --out may lie in the same new folder
        more["pmap"] = [str(path) for path in result.save_pmap(args.pmap, args.overwrite)]
    if coarse and args.coarse and output.is_writer():
        coarse.save(args.coarse, args.overwrite)
        more["coarse"]["out"] = args.coarse
    if coarse and args.vectors and output.is_writer():
        coarse.save_vectors(args.vectors, args.overwrite, magnetic=args.magnetic)
        more["coarse"]["vectors"] = args.vectors
    summary = output.deliver(
        result, args, lambda it: jaxleak.plot_correction(it, coarse=coarse, magnetic=args.magnetic)
    )
    return summary | more
