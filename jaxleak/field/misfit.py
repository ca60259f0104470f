"""The warning that the data contradict a model: where, in what, and the likely cause."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from jaxleak.infer.misfit import CONTRADICTED, Misfit
from jaxleak.io.mission import warn
from jaxleak.io.sky import SkyGrid

CORE = 15.0
"""Arcsec from a point source, within which a residual is taken to be its own."""

_WINGS = 60.0  # arcsec, within which nine tenths of a point source's photons fall


def warn_of_misfit(misfit: Misfit, sky: SkyGrid, cause: str) -> None:
    """Warn if the misfit of maps on `sky` is above 4σ. `cause` is a clause with its cure."""
    if misfit.sigma > CONTRADICTED:
        ra, dec = sky.to_sky(*place_of(misfit, sky))
        what = (
            "the model misses the observed I" if misfit.stokes == "I" else "Q and U miss the model"
        )
        warn(
            f"{what} by {misfit.sigma:.1f} sigma (misfit), most of all by "
            f"{'an excess' if misfit.excess else 'a deficit'} of Stokes {misfit.stokes} at "
            f"({ra:.5f}, {dec:.5f}): {cause}"
        )


def place_of(misfit: Misfit, sky: SkyGrid) -> np.ndarray:
    """Where the misfit lies, in arcsec (west, north) of the centre of `sky`."""
    return np.array([sky.grid.x[misfit.pixel[1]], sky.grid.y[misfit.pixel[0]]])


def likely_cause(misfit: Misfit, sky: SkyGrid, points: Sequence[ArrayLike], extended: bool) -> str:
    """The cause of a misfit, in a model with points at these offsets and perhaps an image."""
    # No source that the model lacks gives a deficit, so that is the PSF's as far as its wings go.
    reach = CORE if misfit.excess or extended else _WINGS
    on_point = any(np.hypot(*(place_of(misfit, sky) - np.asarray(p))) < reach for p in points)
    if misfit.stokes != "I":
        varies = (
            "the polarization probably varies across the source, which also biases any point "
            "source in it, so read its maps (extract) or fit regions; otherwise "
        )
        return varies * extended + (
            "the leakage is probably not that of the model, so check the roll, the scales and "
            "--model, and that Q and U are in the sky's frame (not turned by xpstokesalign)"
        )
    if on_point:
        return (
            "the source is probably extended or double, or the PSF, the roll or the taylor series "
            "is not exact enough, so give a sharp image (--intensity) or each point "
            "(--point-source), or use --model exact or --from-counts"
        )
    if extended:
        return (
            "the image probably differs there from what IXPE sees, so check its band and date, "
            "and give any variable point source (--point-source)"
        )
    if not misfit.excess:
        return (
            "events are probably missing there, so give the region that was kept (--region), the "
            "exposure map, or a smaller field"
        )
    return (
        "there is probably emission that the model lacks, so give each point source "
        "(--point-source) or a sharp image (--intensity), or use --from-counts; or else the "
        "spacecraft lost its aspect at times that were not screened (see info --figure)"
    )
