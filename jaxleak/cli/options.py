"""The option groups that commands share, and their translation into Python keywords.

A flag has the name of its keyword. Angles are degrees here and radians in Python.
"""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxleak.cli.parsing import (
    number,
    number_or_word,
    parse_roll,
    parse_scale,
    parse_shape,
    positive,
)
from jaxleak.errors import InputError

if TYPE_CHECKING:
    from jaxleak.io.events.observation import Observation
    from jaxleak.io.maps.binning import StokesMaps

Group = argparse.ArgumentParser | argparse._ArgumentGroup

PSF_HELP = "compact, symmetric, sky, or a folder of PSF_MMA{1,2,3}.fits"
ANGLES_HELP = (
    "in degrees: the spacecraft's position angle, or each detector's own angle (PADYN) as "
    "1=157.4 2=37.4 3=277.4"
)
_EFFECTS = {
    "edge": "do not model the detector's dithered edge, nor look for cuts",
    "vignetting": "do not model the vignetting",
    "rmf": "do not model the redistribution of energies",
}
ROLL_HELP = f"in place of the attitude files, {ANGLES_HELP}"


def add_pair(group: Group, flag: str, names: str, help: str, **more: Any) -> None:
    """An option of two numbers, named as in ``"RA DEC"``."""
    group.add_argument(flag, nargs=2, type=number, metavar=tuple(names.split()), help=help, **more)


def add_detectors(group: Group, *, roll_help: str = ROLL_HELP) -> None:
    """``--du``, ``--roll``, ``--recon`` and ``--band``."""
    group.add_argument(
        "--du", nargs="+", type=int, choices=(1, 2, 3), metavar="DU", help="detectors (all)"
    )
    group.add_argument("--roll", nargs="+", metavar="DEG", help=roll_help)
    group.add_argument("--recon", choices=("mom", "nn"), help="Moments or neural-net tracks")
    add_pair(group, "--band", "LO HI", "energies in keV (2 8)")


def add_observation(
    parser: argparse.ArgumentParser, *, fit_roll: bool = False, binned: bool = False
) -> None:
    """``OBS...`` with its cuts and response files. With `fit_roll`, also ``--fit-roll``.

    With `binned`, the help offers ixpeobssim's maps, which `events_or_maps` reads.
    """
    maps = ", or ixpeobssim's binned maps" * binned
    parser.add_argument(
        "observation", nargs="+", metavar="OBS", help=f"archive folders or event files{maps}"
    )
    group = parser.add_argument_group("observation")
    add_detectors(group)
    if fit_roll:
        group.add_argument(
            "--fit-roll", action="store_true", help="fit missing rolls to a bright source"
        )
    add_pair(group, "--time", "START STOP", "keep this range of mission time, in seconds")
    add_pair(group, "--phase", "LO HI", "keep this range of pulse phase; LO > HI wraps round")
    group.add_argument(
        "--ephemeris",
        nargs="+",
        metavar="PAR",
        help="phases from a .par file, or MJD NU [NUDOT ...]; orbits and barycentring need PINT",
    )
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # so -3.7e-10 is a number, not a flag
    light = group.add_mutually_exclusive_group()
    for flag, text in (("--eclipse", "the Earth's shadow"), ("--sunlit", "sunlight")):
        light.add_argument(
            flag,
            dest="eclipse",
            action="store_const",
            const=flag == "--eclipse",
            help=f"keep the times in {text}, by the housekeeping file",
        )
    group.add_argument(
        "--no-screen",
        dest="screen",
        action="store_false",
        help="keep the times of lost aspect and of background flares",
    )
    group.add_argument("--region", metavar="FILE", help="keep the events in a DS9 or CIAO region")
    group.add_argument(
        "--caldb",
        nargs="+",
        metavar="PATH",
        help="response files, a folder of them, or 'ixpeobssim' (the built-in tables)",
    )
    for effect, text in _EFFECTS.items():
        group.add_argument(
            f"--no-{effect}", dest=effect, action="store_const", const=False, help=text
        )
    group.add_argument(
        "--gray-filter",
        action="store_const",
        const=True,
        help="assume that the gray filter was in (as the header says)",
    )


def add_model(parser: argparse.ArgumentParser, *, psf: bool = True) -> Group:
    """``--psf`` (if `psf`), ``--model`` and ``--scale``. Returns their group."""
    group = parser.add_argument_group("model")
    if psf:
        group.add_argument("--psf", default="compact", help=f"{PSF_HELP} (compact)")
    group.add_argument(
        "--model",
        choices=("taylor", "exact"),
        default="taylor",
        help="the paper's fourth-order series, or all orders (taylor)",
    )
    group.add_argument(
        "--scale", nargs="+", metavar="A", help="scales A B of the leakage parameters, or 'paper'"
    )
    group.add_argument(
        "--psf-stretch",
        type=number_or_word,
        metavar="X",
        help="the PSF's change with energy and angle: 0 is none, 1 the ground calibration's, "
        "'fit' fits it (0, or fitted if a bright source can show it)",
    )
    group.add_argument(
        "--no-leakage",
        dest="leakage",
        action="store_false",
        help="leave the leakage out of the model",
    )
    return group


def add_from_counts(group: Group) -> None:
    """``--from-counts`` and ``--scale-err``."""
    group.add_argument(
        "--from-counts",
        action=argparse.BooleanOptionalAction,
        help="estimate the leakage from the counts alone, with no image, PSF or roll; "
        "--no-from-counts uses the source model alone (the source model, plus the residual counts)",
    )
    add_scale_error(group)


def add_scale_error(group: Group) -> None:
    """``--scale-err``."""
    add_pair(
        group, "--scale-err", "A B", "errors of the leakage scales, for q_sys and u_sys (0.07 0.13)"
    )


def add_grid(parser: argparse.ArgumentParser) -> None:
    """``--pixel``, ``--size`` and ``--center``."""
    group = parser.add_argument_group("sky grid")
    group.add_argument("--pixel", type=positive, metavar="ARCSEC", help="pixel size (about 3)")
    group.add_argument("--size", type=positive, metavar="ARCSEC", help="width of the field")
    add_pair(group, "--center", "RA DEC", "centre in degrees (the source, or the image's centre)")


def add_arf(group: Group) -> None:
    """``--arf`` and ``--image-background``, which `intensity_options` applies."""
    group.add_argument(
        "--arf", metavar="FILE", help="Chandra's effective area, to reweight its event list"
    )
    group.add_argument(
        "--image-background",
        type=number,
        metavar="LEVEL",
        help="the image's own background per pixel, which is left out; 0 keeps all (measured)",
    )


def add_source_regions(group: Group) -> None:
    """``--source-region``, which `source_regions` reads."""
    group.add_argument(
        "--source-region",
        action="append",
        metavar="FILE",
        help="a part of the image that has its own q and u; may be repeated",
    )


def source_regions(args: argparse.Namespace) -> dict[str, str]:
    """The files of ``--source-region``, by their stems."""
    files = args.source_region or ()
    if files and not args.intensity:
        raise InputError("--source-region cuts an image: give it with --intensity")
    if len(regions := {Path(file).stem: file for file in files}) < len(files):
        raise InputError("two region files have the same name: rename one")
    return regions


def add_source(parser: argparse.ArgumentParser) -> Group:
    """``--intensity`` and ``--point-source``, with their settings. Returns their group."""
    group = parser.add_argument_group("source")
    group.add_argument(
        "--intensity",
        metavar="IMAGE",
        help="a sharp image of the source, or a Chandra event list",
    )
    add_arf(group)
    add_pair(
        group,
        "--point-source",
        "RA DEC",
        "a point source of free flux, in place of the image's pixels there; may be repeated",
        action="append",
        dest="point_sources",
    )
    group.add_argument(
        "--point-radius",
        type=positive,
        metavar="ARCSEC",
        help="radius of the image that a point source replaces (4)",
    )
    return group


def add_field(parser: argparse.ArgumentParser) -> None:
    """The source, ``--weights``, ``--background`` and the sky grid."""
    group = add_source(parser)
    group.add_argument(
        "--weights",
        metavar="NAME",
        help="event weights: mu, 1/mu, 1/area, pmap, w_mom or w_nn (none)",
    )
    group.add_argument(
        "--background",
        nargs="+",
        metavar="ARCSEC|FILE",
        help="measure the background in an annulus of two radii, or in a region file; "
        "'unpolarized' fixes its q and u at zero (fitted over the map)",
    )
    add_grid(parser)


def add_emission(group: Group) -> None:
    """``--q``, ``--u`` and ``--index`` of a source that the user makes up."""
    for name in "qu":
        group.add_argument(
            f"--{name}",
            type=number_or_word,
            help=f"the source's {name.upper()}/I: a number, or a FITS map (0)",
        )
    group.add_argument("--index", type=number, help="the source's photon index (2)")


def add_pointing_errors(group: Group) -> None:
    """``--offset`` and ``--blur``."""
    add_pair(
        group, "--offset", "WEST NORTH", "the events' offset from the true position, in arcsec"
    )
    group.add_argument("--blur", type=number, metavar="ARCSEC", help="sigma of the aspect blur (0)")


def add_output(
    parser: argparse.ArgumentParser,
    *,
    required: bool = True,
    folder: bool = False,
    figure: bool = True,
) -> Group:
    """``--out``, ``--figure`` (if `figure`) and ``--overwrite``. Returns their group."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out",
        required=required,
        metavar="DIR" if folder else "FILE",
        help="the folder to write" if folder else "the FITS file to write",
    )
    if figure:
        group.add_argument("--figure", metavar="FILE", help="also draw a PNG, PDF or SVG figure")
    group.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    return group


def add_magnetic(group: Group) -> None:
    """``--magnetic``."""
    group.add_argument(
        "--magnetic",
        action="store_true",
        help="turn the drawn vectors by 90 degrees, along a synchrotron source's magnetic field",
    )


def add_checkpoint(parser: Group) -> None:
    """``--checkpoint``, which `main` acts on."""
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save the state of the fits here, and resume from it"
    )


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that have a value, so that Python's defaults hold for the rest."""
    values = {name: getattr(args, name, None) for name in names}
    return {k: tuple(v) if isinstance(v, list) else v for k, v in values.items() if v is not None}


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `add_model`."""
    effects = given(args, "psf_stretch") | ({} if args.leakage else {"leakage": False})
    return {**given(args, "psf", "model"), "scale": parse_scale(args.scale)} | effects


def grid_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `add_grid`."""
    return given(args, "pixel", "size", "center")


def intensity_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword `intensity`, if it is given: the file, or the image as `add_arf` reads it."""
    if not args.arf and args.image_background is None:
        return given(args, "intensity")
    if not args.intensity:
        flag = "--arf reweights an event list" if args.arf else "--image-background needs an image"
        raise InputError(f"{flag}; give that as the intensity image")
    from jaxleak.io.images.sky_image import read_image

    reading = given(args, "band", "arf", "center")
    return {"intensity": read_image(args.intensity, background=args.image_background, **reading)}


def field_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `add_field`, with the band and ``--fit-roll``."""
    names = ("point_sources", "point_radius", "weights", "band", "fit_roll")
    keywords = given(args, *names) | grid_options(args) | intensity_options(args)
    return keywords | ({"background": parse_shape(args.background)} if args.background else {})


def reader_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_observation`."""
    caldb = args.caldb[0] if args.caldb and len(args.caldb) == 1 else args.caldb
    files = {"roll": parse_roll(args.roll), "du": args.du, "recon": args.recon, "caldb": caldb}
    return files | given(args, *_EFFECTS, "gray_filter")


def cut_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Observation.select`, but for the band, which every job takes itself."""
    cuts = given(args, "time", "phase", "eclipse")
    if args.region:
        from jaxleak.io.regions.region import read_region

        cuts["region"] = read_region(args.region)
    return cuts


def observation(args: argparse.Namespace) -> "Observation":
    """The observation that the options of `add_observation` describe.

    The band is left to the job: pass it ``**given(args, "band")``.
    """
    from jaxleak.io.events.observation import read_observation

    reader, cuts = reader_options(args), cut_options(args)
    found = read_observation(args.observation, screen=args.screen, **reader)
    if words := args.ephemeris:
        from jaxleak.io.events.ephemeris import Ephemeris

        # As text, the numbers keep all their digits.
        found = found.fold(words[0] if len(words) == 1 else Ephemeris(words[0], words[1:]))
    return found.select(**cuts)


def events_or_maps(args: argparse.Namespace) -> "Observation | StokesMaps":
    """`observation`, or the maps if ``OBS`` names binned files."""
    from jaxleak.io.maps.reading import is_binned, read_binned

    if not is_binned(args.observation):
        return observation(args)
    if cuts := given(args, "time", "phase", "region", "eclipse", "ephemeris"):
        raise InputError(f"binned maps cannot be cut by --{min(cuts)}: give the event files")
    return read_binned(args.observation, **reader_options(args), **given(args, "band"))
