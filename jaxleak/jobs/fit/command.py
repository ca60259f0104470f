"""``jaxleak fit``: the unbinned fit of a point source or an image."""

import argparse
from pathlib import Path
from typing import Any

from jaxleak.cli import cluster, options, output
from jaxleak.errors import InputError

HELP = "fit the polarization to the events; by default of a point source on a flat background"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser)
    group = parser.add_argument_group("field")
    options.add_pair(group, "--center", "RA DEC", "in degrees (the brightest source, or the image)")
    group.add_argument(
        "--radius", type=options.positive, metavar="ARCSEC", help="of the events used (up to 280)"
    )
    group.add_argument("--intensity", metavar="IMAGE", help="a sharp image of an extended source")
    options.add_arf(group)
    group.add_argument(
        "--source-region",
        action="append",
        metavar="FILE",
        help="a part of the image that has its own q and u; may be repeated",
    )
    options.add_pair(
        group,
        "--point-source",
        "RA DEC",
        "a point source with its own flux, q and u; may be repeated",
        action="append",
        dest="point_sources",
    )
    group.add_argument(
        "--point-radius",
        type=options.positive,
        metavar="ARCSEC",
        help="of the part of the image that each point source replaces (4)",
    )
    group.add_argument(
        "--polarization",
        choices=("constant", "linear", "rvm"),
        default="constant",
        help="of the sources: constant, linear in energy, or a rotating vector (constant)",
    )
    group.add_argument(
        "--fit-index", action="store_true", help="fit power laws too, through --caldb's RMF"
    )
    group.add_argument(
        "--polarized-background", action="store_true", help="fit the background's q and u too"
    )
    options.add_model(parser).add_argument(
        "--blur", type=options.number, metavar="ARCSEC", help="sigma of the aspect blur (measured)"
    )
    options.add_checkpoint(options.add_output(parser, required=False))
    cluster.add_arguments(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    if args.figure and args.polarization == "rvm":
        raise InputError("--figure draws q and u, which a rotating vector lacks: leave it out")
    output.check_outputs(args)
    from jaxleak.infer.components import Background
    from jaxleak.infer.laws import constant_polarization
    from jaxleak.jobs.fit.job import fit_field_events

    observation = options.observation(args)
    background = Background(
        polarization=constant_polarization() if args.polarized_background else None
    )
    fit = fit_field_events(
        observation,
        [*_sources(args), background],
        add_particles=True,
        **options.given(args, "center", "radius", "band", "blur", "point_radius"),
        **options.model_options(args),
    )
    return output.deliver(fit, args, _plot)


def _sources(args: argparse.Namespace) -> list[Any]:
    from jaxleak.infer import laws
    from jaxleak.infer.components import ImageSource, PointSource

    law = {
        "constant": laws.constant_polarization,
        "linear": laws.linear_polarization,
        "rvm": laws.rotating_vector,
    }[args.polarization]()  # type: ignore[operator]
    shared: Any = {
        "polarization": law,
        "spectrum": laws.power_law() if args.fit_index else None,
    }
    points = [
        PointSource(f"point{number}", ra=ra, dec=dec, **shared)
        for number, (ra, dec) in enumerate(args.point_sources or (), 1)
    ]
    files = args.source_region or ()
    image = options.intensity_options(args)
    if not image:
        if files:
            raise InputError("--source-region cuts an image: give it with --intensity")
        return points or [PointSource(**shared)]
    regions = {Path(file).stem: file for file in files}
    if len(regions) < len(files):
        raise InputError("two region files have the same name: rename one")
    if args.polarization == "rvm" and points:
        shared["polarization"] = laws.constant_polarization()  # a pulsar's nebula does not turn
    return [ImageSource(regions=regions, **image, **shared), *points]


def _plot(fit: Any) -> Any:
    from jaxleak.jobs.fit.figure import plot_contours

    return plot_contours(fit)
