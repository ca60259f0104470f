"""``jaxleak extract``."""

import argparse
from itertools import pairwise
from pathlib import Path
from typing import Any

from jaxleak.cli import cluster, options, output, parsing
from jaxleak.errors import InputError

HELP = "recover the source's q and u maps, finer than the PSF, with errors"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser, fit_roll=True, binned=True)
    options.add_field(parser)
    options.add_model(parser)
    group = parser.add_argument_group("extraction")
    group.add_argument(
        "--prior",
        choices=("gp", "laplacian", "edge", "tv"),
        help="gp is smooth on several scales, laplacian penalizes curvature, edge adds sharp "
        "steps to a smooth map, and tv gives flat domains (gp)",
    )
    group.add_argument(
        "--prior-weight", type=parsing.positive, metavar="W", help="the prior's weight (fitted)"
    )
    group.add_argument(
        "--length",
        type=parsing.positive,
        metavar="ARCSEC",
        help="the prior's correlation length (fitted)",
    )
    group.add_argument(
        "--systematic",
        type=parsing.number,
        metavar="FRACTION",
        help="an error of each pixel's Q/I and U/I, added to the noise (from the residuals)",
    )
    group.add_argument(
        "--method",
        choices=("chi2", "paper"),
        help="the weighted fit, or that of Dinsmore & Romani 2024 (chi2)",
    )
    group.add_argument("--samples", type=parsing.whole, help="draws of the prior's parameters (48)")
    group.add_argument("--seed", type=parsing.whole, help="the seed of those draws (0)")
    group.add_argument(
        "--mean",
        action="append",
        default=[],
        metavar="REGION",
        help="also report the mean polarization in this region file; may be repeated",
    )
    group.add_argument(
        "--align",
        nargs="+",
        metavar="PATTERN",
        help="take the means along a pattern: radial or tangential about the centre, or a FITS "
        "file with maps of q and u, or one file for each",
    )
    group.add_argument(
        "--thermal",
        type=parsing.number,
        metavar="SHARE",
        help="the unpolarized share of the counts, weighted by mu squared, for those means (0)",
    )
    group.add_argument(
        "--fit-intensity",
        action=argparse.BooleanOptionalAction,
        help="fit the image to the counts (if they contradict it)",
    )
    group.add_argument(
        "--from-counts",
        action=argparse.BooleanOptionalAction,
        help="also remove the leakage of any emission that the source model misses (no)",
    )
    options.add_scale_error(group)
    group.add_argument(
        "--beam",
        type=parsing.positive,
        metavar="FWHM",
        help="the width of the Gaussian beam in arcsec (the narrowest in which 30%% of the source "
        "is above 3 sigma)",
    )
    group.add_argument(
        "--energy-slope", action="store_true", help="also fit maps of dq/dE and du/dE, per keV"
    )
    bins = group.add_mutually_exclusive_group()
    bins.add_argument(
        "--phase-bins",
        type=parsing.whole,
        metavar="N",
        help="fit the first point source as a pulsar, in N bins of phase",
    )
    bins.add_argument(
        "--phase-edges",
        dest="phase_bins",
        nargs="+",
        type=parsing.number,
        metavar="PHASE",
        help="the edges of the phase bins, in place of --phase-bins",
    )
    group.add_argument(
        "--edges",
        nargs="+",
        type=parsing.positive,
        metavar="KEV",
        help="the edges of several bands, each of which gets its own files, as maps_2-4keV.fits",
    )
    options.add_checkpoint(group)
    options.add_magnetic(options.add_output(parser))
    cluster.add_arguments(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    bands = list(pairwise(args.edges or ()))
    outputs = [_for_band(args, band) for band in bands] or [args]
    for own in outputs:
        output.check_outputs(own)
    import jaxleak
    from jaxleak.field.patterns import as_pattern

    regions = {name: jaxleak.read_region(name) for name in args.mean}
    how = options.given(args, "thermal")
    if not 0 <= how.get("thermal", 0) < 1:
        raise InputError(f"--thermal is {args.thermal}: give a share from 0 to below 1")
    if args.align:
        how["align"] = args.align[0] if len(args.align) == 1 else tuple(args.align)
        as_pattern(how["align"], (0.0, 0.0))  # a mistake shows before the long work
    keywords = options.field_options(args) | options.model_options(args)
    keywords |= options.given(args, "prior", "prior_weight", "length", "systematic", "method")
    keywords |= options.given(args, "samples", "seed", "fit_intensity", "phase_bins")
    keywords |= options.given(args, "from_counts", "scale_err", "beam", "energy_slope")
    data = options.events_or_maps(args)

    def deliver(result: jaxleak.Extraction, own: argparse.Namespace) -> dict[str, Any]:
        summary = output.deliver(
            result, own, lambda it: jaxleak.plot_extraction(it, magnetic=args.magnetic)
        )
        wanted: dict[str, Any] = regions or dict.fromkeys(["all"] if how else [])
        means = [{"region": k} | result.mean_polarization(v, **how) for k, v in wanted.items()]
        rows = {"regions": means} if means else {}
        return rows | summary if args.align else summary | rows

    if not args.edges:
        return deliver(jaxleak.extract_polarization(data, **keywords), args)
    results = jaxleak.extract_bands(data, args.edges, **keywords)
    rows = [
        {"low": low, "high": high} | deliver(result, own)
        for (low, high), result, own in zip(bands, results, outputs, strict=True)
    ]
    converged = all(row["converged"] for row in rows)
    if args.json:
        return {"converged": converged, "bands": rows}
    return {"converged": converged} | {f"{r.pop('low'):g}-{r.pop('high'):g} keV": r for r in rows}


def _for_band(args: argparse.Namespace, band: tuple[float, float]) -> argparse.Namespace:
    """`args`, with the band in the names of the outputs."""
    own = argparse.Namespace(**vars(args))
    for name in ("out", "figure"):
        if given := getattr(args, name):
            path = Path(given)
            suffix = "".join(path.suffixes[-2:]) if path.suffix == ".gz" else path.suffix
            label = f"_{band[0]:g}-{band[1]:g}keV"
            setattr(own, name, str(path.with_name(path.name.removesuffix(suffix) + label + suffix)))
    return own
