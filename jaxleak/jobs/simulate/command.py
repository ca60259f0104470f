"""``jaxleak simulate``."""

import argparse
from typing import Any

from jaxleak.cli import options, parsing

HELP = "draw photons, and write event files in the archive's layout"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_argument_group("source")
    source.add_argument("--intensity", metavar="IMAGE", help="the source's image (a point source)")
    options.add_emission(source)
    brightness = source.add_mutually_exclusive_group()
    brightness.add_argument(
        "--counts", type=parsing.whole, default=100_000, help="events per detector (1e5)"
    )
    brightness.add_argument("--flux", type=parsing.number, help="in the band, in erg/cm2/s")
    options.add_pair(source, "--center", "RA DEC", "the position of the target, in degrees")
    source.add_argument(
        "--pulsed-fraction", type=parsing.number, metavar="F", help="add a PHASE column and a pulse"
    )
    source.add_argument("--object", metavar="NAME", help="the target's name in the headers")

    group = parser.add_argument_group("observation")
    options.add_detectors(group, roll_help=f"{options.ANGLES_HELP} (0)")
    group.add_argument(
        "--exposure", type=parsing.positive, metavar="SECONDS", help="the exposure time (50000)"
    )
    options.add_pointing_errors(group)
    group.add_argument("--psf", default="compact", help=f"{options.PSF_HELP} (compact)")
    group.add_argument("--scale", nargs="+", metavar="A", help="the leakage scales A B (1 1)")
    group.add_argument("--seed", type=parsing.whole, help="a seed, to get the same events again")
    group.add_argument(
        "--obs-id",
        metavar="ID",
        type=_observation_id,
        default="09000001",
        help="the id in the files' names (09000001)",
    )
    _add_effects(parser)
    _add_backgrounds(parser)
    options.add_output(parser, required=False, folder=True, figure=False).add_argument(
        "--compress", action="store_true", help="gzip the files"
    )
    parser.set_defaults(out="simulated")


def _add_effects(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("instrument (each effect is off unless it is asked for)")
    group.add_argument(
        "--as-flown",
        action="store_true",
        help="edge, dither, vignetting, RMF, PSF stretch and background as in flight",
    )
    for name, text in (
        ("edge", "the detector's edge"),
        ("vignetting", "the loss of area off axis"),
        ("rmf", "the redistribution of energies"),
    ):
        group.add_argument(f"--{name}", action=argparse.BooleanOptionalAction, help=text)
    group.add_argument(
        "--dither", type=parsing.number, metavar="ARCSEC", help="dither amplitude; 96 in flight"
    )
    options.add_pair(
        group, "--pointing", "WEST NORTH", "the optical axis, in arcsec from the target"
    )
    group.add_argument(
        "--psf-stretch",
        type=parsing.number,
        metavar="X",
        help="the PSF's change with energy and angle: 0 is none, 1 the ground calibration's",
    )
    for flag, names, text in (
        ("--lost-aspect", "START STOP WEST NORTH", "the image is displaced by this many arcsec"),
        ("--flares", "START STOP RATE", "this background rate is added"),
    ):
        group.add_argument(
            flag,
            nargs=len(names.split()),
            type=parsing.number,
            action="append",
            metavar=tuple(names.split()),
            help=f"between these seconds from the start, {text}; may be repeated",
        )
    group.add_argument(
        "--drift", type=parsing.number, metavar="ARCSEC", help="rms of the image's slow drift (0)"
    )
    group.add_argument(
        "--rim", type=parsing.number, metavar="X", help="spurious modulation at the edge (0)"
    )
    group.add_argument("--gray-filter", action="store_true", help="put the gray filter in")
    group.add_argument(
        "--no-leakage", dest="leakage", action="store_false", help="draw photons without leakage"
    )


def _add_backgrounds(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("background")
    for flag, metavar, text in (
        ("--background", "N", "counts per square arcmin (0)"),
        ("--background-index", "INDEX", "the photon index of --background (1)"),
        ("--background-rate", "RATE", "counts/s per square arcmin, with the spectrum of flight"),
        ("--background-slope", "S", "fractional rise from the detector's centre to its side (0)"),
        ("--sunlit-background", "N", "counts per square arcmin that come only in sunlight (0)"),
        ("--sunlit-index", "INDEX", "the photon index of --sunlit-background (4)"),
    ):
        group.add_argument(flag, type=parsing.number, metavar=metavar, help=text)
    for name in ("background", "sunlit"):
        group.add_argument(
            f"--{name}-modulation",
            nargs="+",
            type=parsing.number,
            metavar="Q U",
            help=f"mean Q and U of the {name} events: one pair, or one for each of DU1 to 3 (0 0)",
        )


def _observation_id(text: str) -> str:
    if not (text.isascii() and text.isalnum()):
        raise argparse.ArgumentTypeError(f"{text!r} must be letters and digits")
    return text


def run(args: argparse.Namespace) -> dict[str, Any]:
    from jaxleak.io.events.observation import read_observation
    from jaxleak.jobs.simulate.job import simulate_observation

    names = "intensity q u index counts center pulsed_fraction background background_index object"
    names += " du recon band offset blur psf seed obs_id compress overwrite"
    names += " lost_aspect flares drift rim"
    names += " flux exposure as_flown edge dither pointing vignetting rmf gray_filter psf_stretch"
    names += " leakage background_rate background_slope sunlit_background sunlit_index"
    modulations: dict[str, Any] = {
        name: {1: given[:2], 2: given[2:4], 3: given[4:]} if len(given) == 6 else given
        for name, given in options.given(args, "background_modulation", "sunlit_modulation").items()
    }
    roll = parsing.parse_roll(args.roll)
    folder = simulate_observation(
        args.out,
        roll=0.0 if roll is None else roll,
        scale=parsing.parse_scale(args.scale),
        **options.given(args, *names.split()) | modulations,
    )
    pattern = f"event_l2/ixpe{args.obs_id}_det{{}}_evt2_v01.fits{'.gz' * args.compress}"
    files = [folder / pattern.format(du) for du in sorted(set(args.du or (1, 2, 3)))]
    written = read_observation(files)
    rows = [segment.describe() for segment in written.segments]
    return {
        "ra": written.center[0],
        "dec": written.center[1],
        "detectors": [{"du": r["du"], "counts": r["rows"], "roll": r["roll_deg"]} for r in rows],
        "out": str(folder),
    }
