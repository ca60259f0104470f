"""``jaxleak calibrate``."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxleak.cli import cluster, options, output, parsing
from jaxleak.errors import InputError

if TYPE_CHECKING:
    from jaxleak.io.events.observation import Observation

HELP = "fit the mirror PSFs and the leakage scales (a, b) to observations of point sources"
FIGURE = "report.png"
_KEYWORDS = "band fit family statistic prior prior_weight core_radius wings wing_radius seed"
_CHOICES = {
    "--fit": (("both", "psf", "scale"), "what to fit: the PSFs, the scales, or both"),
    "--family": (
        ("pixels", "compact"),
        "the PSF's form: an image, or Gaussians and wings for few counts",
    ),
    "--statistic": (("poisson", "chi2"), "the fit statistic of the counts"),
    "--prior": (("log", "linear"), "penalize the Laplacian of the PSF's logarithm, or of the PSF"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_observation(parser)
    options.add_model(parser, psf=False).add_argument(
        "--psf", help=f"the starting PSF: {options.PSF_HELP} (symmetric; compact with --fit scale)"
    )
    group = parser.add_argument_group("calibration")
    group.add_argument(
        "--rolls",
        nargs="+",
        type=parsing.number,
        metavar="DEG",
        help="the spacecraft's position angle in each OBS, in place of the attitude files",
    )
    for flag, (choices, text) in _CHOICES.items():
        group.add_argument(flag, choices=choices, help=f"{text} ({choices[0]})")
    group.add_argument(
        "--prior-weight",
        type=parsing.positive,
        metavar="W",
        help="weight of the penalty on roughness (by cross-validation)",
    )
    group.add_argument(
        "--core-radius",
        type=parsing.positive,
        metavar="ARCSEC",
        help="where the wings begin, from 30 to 90 (40)",
    )
    group.add_argument(
        "--wings",
        metavar="PSF",
        help="the PSF whose radial profile the wings follow, such as ground PSFs (--psf)",
    )
    group.add_argument(
        "--wing-radius",
        type=parsing.number,
        metavar="ARCSEC",
        help="how far the counts correct the wings, up to 180; 0 for not at all (140)",
    )
    group.add_argument(
        "--seed", type=parsing.whole, help="seed of the cross-validation's folds (0)"
    )
    options.add_checkpoint(options.add_output(parser, folder=True, figure=False))
    cluster.add_arguments(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from jaxleak.output import check_output

    if Path(args.out).suffix.lower() == ".fits":
        raise InputError(f"--out {args.out} looks like a file: name a folder for the PSFs")
    folder = check_output(args.out, args.overwrite, folder=True)
    import jaxleak

    keywords = options.given(args, *_KEYWORDS.split()) | options.model_options(args)
    result = jaxleak.calibrate_psfs(_observations(args), **keywords)
    summary = output.deliver(result, args)
    if output.is_writer():
        output.draw(lambda: jaxleak.plot_calibration(result), folder / FIGURE, args.overwrite)
    return summary


def _observations(args: argparse.Namespace) -> list["Observation"]:
    from jaxleak.io.events.observation import read_observation

    if args.rolls is None:
        whole = options.observation(args)
        detectors = [segment.du for segment in whole.segments]
        if args.roll and len(set(detectors)) < len(detectors):
            raise InputError("--roll would give every observation the same angle: use --rolls")
        return [whole]
    if args.roll or len(args.rolls) != len(args.observation):
        raise InputError(f"give --rolls {len(args.observation)} angles, one per OBS, and no --roll")
    reader, cuts = options.reader_options(args), options.cut_options(args)
    del reader["roll"]
    return [
        read_observation(path, roll=math.radians(angle), screen=args.screen, **reader).select(
            **cuts
        )
        for path, angle in zip(args.observation, args.rolls, strict=True)
    ]
