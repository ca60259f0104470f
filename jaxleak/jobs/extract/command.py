"""``jaxleak extract``."""

import argparse
from typing import Any

from jaxleak.cli import cluster, options, output

HELP = "recover the source's q and u maps, finer than the PSF, with errors"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser, fit_roll=True, binned=True)
    options.add_field(parser, intensity_required=True)
    options.add_model(parser)
    group = parser.add_argument_group("extraction")
    group.add_argument(
        "--prior",
        choices=("gp", "laplacian", "edge", "tv"),
        help="Gaussian process, Laplacian, smooth map with sharp steps, or flat domains (gp)",
    )
    group.add_argument(
        "--prior-weight", type=options.positive, metavar="W", help="its weight (by the evidence)"
    )
    group.add_argument(
        "--length", type=options.positive, metavar="ARCSEC", help="of correlation (by the evidence)"
    )
    group.add_argument(
        "--systematic",
        type=options.number,
        metavar="FRACTION",
        help="an error of each pixel's Q/I and U/I, beside the noise (from the residuals)",
    )
    group.add_argument("--method", choices=("chi2", "paper"), help="ours or the paper's (chi2)")
    group.add_argument("--samples", type=options.whole, help="posterior draws for the errors (48)")
    group.add_argument("--seed", type=options.whole, help="of the random numbers (0)")
    group.add_argument(
        "--mean",
        action="append",
        default=[],
        metavar="REGION",
        help="also report the mean polarization in this region file; may be repeated",
    )
    options.add_checkpoint(group)
    options.add_output(parser)
    cluster.add_arguments(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    output.check_outputs(args)
    import jaxleak

    regions = {name: jaxleak.read_region(name) for name in args.mean}
    result = jaxleak.extract_polarization(
        options.events_or_maps(args),
        **options.field_options(args),
        **options.model_options(args),
        **options.given(args, "prior", "prior_weight", "length", "systematic"),
        **options.given(args, "method", "samples", "seed"),
    )
    means = [{"region": k} | result.mean_polarization(region) for k, region in regions.items()]
    summary = output.deliver(result, args, lambda found: jaxleak.plot_extraction(found))
    return summary | ({"regions": means} if means else {})
