"""``jaxleak fit``: the unbinned fit of a point source or an image."""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxleak.cli import cluster, options, output, parsing
from jaxleak.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxleak.infer.components import Component
    from jaxleak.infer.parts import SpectralPart
    from jaxleak.jobs.fit.result import EventFit

HELP = "fit the polarization to the events; by default of a point source on a background"

_LAWS = ("unpolarized", "constant", "linear", "rotating", "rvm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser)
    group = parser.add_argument_group("field")
    options.add_pair(
        group,
        "--center",
        "RA DEC",
        "centre of the events used, in degrees (the brightest source, or the image)",
    )
    group.add_argument(
        "--radius",
        type=parsing.positive,
        metavar="ARCSEC",
        help="radius of the events used (up to 280, or enough to hold the image)",
    )
    group.add_argument("--intensity", metavar="IMAGE", help="a sharp image of an extended source")
    options.add_arf(group)
    options.add_source_regions(group)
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
        type=parsing.positive,
        metavar="ARCSEC",
        help="radius of the part of the image that each point source replaces (4)",
    )
    group.add_argument(
        "--polarization",
        choices=_LAWS[1:],
        default="constant",
        help="the sources' polarization model: constant, linear in energy, rotating steadily in "
        "time, or the rotating vector of a pulsar (constant)",
    )
    group.add_argument(
        "--compare",
        nargs="+",
        action="extend",
        choices=_LAWS,
        metavar="MODEL",
        help=f"fit these polarization models too, with evidences and p-values: {', '.join(_LAWS)}",
    )
    group.add_argument(
        "--align",
        metavar="PATTERN",
        help="measure the image's q and u from this pattern, so that q > 0 is along it: radial or "
        "tangential about --center, or a FITS file with maps of q and u",
    )
    group.add_argument(
        "--unpolarized-share",
        type=parsing.number,
        default=0.0,
        metavar="SHARE",
        help="the unpolarized share of an aligned image's counts, weighted by mu squared; q and u "
        "are those of the rest (0)",
    )
    group.add_argument(
        "--fit-index",
        action="store_true",
        help="fit each source's photon index too, through the RMF",
    )
    group.add_argument(
        "--own-spectra",
        action="store_true",
        help="give each --source-region its own counts and spectrum",
    )
    for flag, text in (
        ("--parts", "each with its own q and u"),
        ("--unpolarized-parts", "with no polarization"),
    ):
        group.add_argument(
            flag,
            nargs="+",
            action="extend",
            metavar="SPECTRUM",
            help=f"parts of the first source's spectrum, {text}: power-law, black-body, or a table "
            "of keV and photons per keV",
        )
    backgrounds = group.add_mutually_exclusive_group()
    backgrounds.add_argument(
        "--background",
        choices=("unpolarized",),
        help="fix the background as unpolarized (its q and u are fitted in each detector)",
    )
    backgrounds.add_argument(
        "--polarized-background",
        action="store_true",
        help="take the background as X-rays from the sky, vignetted and with one free q and u",
    )
    group.add_argument(
        "--sunlit-background",
        action="store_true",
        help="add a background that is present only in sunlight; needs the housekeeping file",
    )
    model = options.add_model(parser)
    model.add_argument(
        "--blur", type=parsing.number, metavar="ARCSEC", help="sigma of the aspect blur (measured)"
    )
    options.add_pair(
        model, "--scale-err", "A B", "1 sigma errors of the scales, for q_sys and u_sys (0.07 0.13)"
    )
    options.add_checkpoint(options.add_output(parser, required=False))
    cluster.add_arguments(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    regions = options.source_regions(args)
    if args.own_spectra and not args.source_region:
        raise InputError("--own-spectra are those of regions: give --source-region")
    if args.align and args.polarization != "constant":
        raise InputError("--align fits one q and u along the pattern: leave out --polarization")
    if args.unpolarized_share and not args.align:
        raise InputError("--unpolarized-share is that of an aligned image: give --align")
    output.check_outputs(args)
    from jaxleak.jobs.fit.job import fit_components
    from jaxleak.jobs.fit.options import EventOptions

    observation = options.observation(args)
    chosen = options.given(args, "center", "radius", "band", "blur", "point_radius")
    settings = EventOptions(**chosen, **options.model_options(args), complete=True)
    components, name = _sources(args, regions) + _backgrounds(args), args.polarization
    name, others = "aligned" if args.align else name, args.compare or ()
    fit = fit_components(observation, components, settings, args.scale_err, name, others)
    return output.deliver(fit, args, partial(_plot, args.polarization))


def _sources(args: argparse.Namespace, regions: dict[str, str]) -> list[Component]:
    from jaxleak.field.components import aligned_polarization
    from jaxleak.infer.laws import power_law
    from jaxleak.jobs.fit.defaults import default_sources

    law = args.polarization
    if args.align:
        law = aligned_polarization(args.align, unpolarized=args.unpolarized_share)
    image = options.intensity_options(args).get("intensity")
    spectrum = power_law() if args.fit_index else None
    of_image = {"regions": regions, "own_spectra": args.own_spectra}
    first, *others = default_sources(image, args.point_sources or (), law, spectrum, **of_image)
    parts = [_part(name, first.polarization) for name in args.parts or ()]
    parts += [_part(name, None) for name in args.unpolarized_parts or ()]
    return [replace(first, spectrum=parts) if parts else first, *others]


def _part(name: str, polarization: Any) -> SpectralPart:
    from jaxleak.field.components import tabulated_spectrum
    from jaxleak.infer.laws import black_body, power_law
    from jaxleak.infer.parts import SpectralPart

    known = {"power-law": power_law, "black-body": black_body}
    if name in known:
        return SpectralPart(name.replace("-", "_"), known[name](), polarization=polarization)
    if not Path(name).is_file():
        raise InputError(f"{name} is no spectrum: give power-law, black-body or a table's file")
    return SpectralPart(Path(name).stem, tabulated_spectrum(name), polarization=polarization)


def _backgrounds(args: argparse.Namespace) -> list[Component]:
    from jaxleak.infer.components import Background, DetectorBackground
    from jaxleak.infer.laws import constant_polarization

    steady: Component = DetectorBackground()
    if args.polarized_background:
        steady = Background(polarization=constant_polarization())
    elif args.background:
        steady = DetectorBackground(polarization=None)
    return [steady, DetectorBackground("sunlit", sunlit=True)][: 1 + args.sunlit_background]


def _plot(polarization: str, fit: EventFit) -> Figure:
    from jaxleak.jobs.fit.figure import plot_contours, plot_law, plot_rotation

    if polarization == "constant":
        return plot_contours(fit)
    if polarization == "rotating":
        return plot_rotation(fit)
    pulsar = polarization == "rvm" and "point1" in fit._laws
    return plot_law(fit, name="point1" if pulsar else None)
