"""``jaxleak simulate``."""

import argparse
from typing import Any

from jaxleak.cli import options

HELP = "draw photons, and write event files in the archive's layout"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_argument_group("source")
    source.add_argument("--intensity", metavar="IMAGE", help="an image (a point source)")
    options.add_emission(source)
    source.add_argument(
        "--counts", type=options.whole, default=100_000, help="photons per detector (1e5)"
    )
    options.add_pair(source, "--center", "RA DEC", "the pointing, and a point source, in degrees")
    source.add_argument(
        "--pulsed-fraction", type=options.number, metavar="F", help="add a PHASE column and a pulse"
    )
    source.add_argument(
        "--background", type=options.number, metavar="N", help="counts per square arcmin (0)"
    )
    source.add_argument(
        "--background-index", type=options.number, metavar="INDEX", help="their photon index (1)"
    )
    source.add_argument("--object", metavar="NAME", help="the target's name in the headers")

    group = parser.add_argument_group("observation")
    options.add_detectors(group, roll_help=f"{options.ANGLES_HELP} (0)")
    options.add_pointing_errors(group)
    group.add_argument("--psf", default="compact", help=f"{options.PSF_HELP} (compact)")
    group.add_argument("--scale", nargs="+", metavar="A", help="scales A B of the errors (1 1)")
    group.add_argument("--seed", type=options.whole, help="repeat the same events")
    group.add_argument(
        "--obs-id",
        metavar="ID",
        type=_observation_id,
        default="09000001",
        help="the id in the files' names (09000001)",
    )
    options.add_output(parser, required=False, folder=True, figure=False).add_argument(
        "--compress", action="store_true", help="gzip the files"
    )
    parser.set_defaults(out="simulated")


def _observation_id(text: str) -> str:
    if not (text.isascii() and text.isalnum()):
        raise argparse.ArgumentTypeError(f"{text!r} must be letters and digits")
    return text


def run(args: argparse.Namespace) -> dict[str, Any]:
    from jaxleak.io.events.observation import read_observation
    from jaxleak.jobs.simulate.job import simulate_observation

    names = "intensity q u index counts center pulsed_fraction background background_index object"
    names += " du recon band offset blur psf seed obs_id compress overwrite"
    roll = options.parse_roll(args.roll)
    folder = simulate_observation(
        args.out,
        roll=0.0 if roll is None else roll,
        scale=options.parse_scale(args.scale),
        **options.given(args, *names.split()),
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
