"""What the accuracy benchmarks share: the reference data, and one way to print a figure."""

import os
import sys
from pathlib import Path

import numpy as np


def reference():
    """The folder that JAXLEAK_REFERENCE names."""
    if not os.environ.get("JAXLEAK_REFERENCE"):
        sys.exit("set JAXLEAK_REFERENCE to the folder of reference data")
    return Path(os.environ["JAXLEAK_REFERENCE"])


def sky_psfs():
    import jaxleak

    return [jaxleak.read_psf(reference() / f"psf/sky/PSF_MMA{du}.fits") for du in (1, 2, 3)]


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
        known[name]()
