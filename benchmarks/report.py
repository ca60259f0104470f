"""What the accuracy benchmarks share: the reference data, and one way to print a figure."""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np


class NoReference(SystemExit):
    """`run` skips the part that raises it. Elsewhere it ends the script with one line."""


def has_reference():
    return bool(os.environ.get("JAXLEAK_REFERENCE"))


def reference():
    """The folder that JAXLEAK_REFERENCE names."""
    if not has_reference():
        raise NoReference("this needs the reference data: set JAXLEAK_REFERENCE to their folder")
    return Path(os.environ["JAXLEAK_REFERENCE"])


@cache
def sky_psfs():
    """The published sky PSFs. Without them, images of the compact PSFs that were fitted to them."""
    import jaxleak
    from jaxleak.jobs.calibrate.wings import as_image

    if has_reference():
        return [jaxleak.read_psf(reference() / f"psf/sky/PSF_MMA{du}.fits") for du in (1, 2, 3)]
    print("  no reference data: images of the compact PSFs stand in for the sky PSFs", flush=True)
    return [as_image(jaxleak.load_psf(du)) for du in (1, 2, 3)]


def show(name, values, target="", met=None, digits=3):
    """One line: what was measured, its target, and whether that is met."""
    verdict = "" if met is None else "met" if met else "MISSED"
    figures = " ".join(f"{value:8.{digits}f}" for value in np.atleast_1d(values))
    print(f"  {name:<40}{figures:<38}{target:<22}{verdict}", flush=True)


def run(parts):
    """Run the parts that the command line names, or all of them."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no part {', '.join(unknown)}: choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        print(known[name].__doc__, flush=True)
        try:
            known[name]()
        except NoReference as cause:
            print(f"  skipped, as {cause}", flush=True)
