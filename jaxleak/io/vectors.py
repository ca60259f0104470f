"""Polarization vectors on the sky, as figures and DS9 draw them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxleak.io.sky import SkyGrid
from jaxleak.model.grid import Grid


class Vectors(NamedTuple):
    """The vectors of a map.

    Attributes:
        place: The map.
        centres: In arcsec west and north of its centre.
        angle: Of the electric vector, in radians from north through east.
        spacing: Between neighbours, in arcsec.
        beam: The FWHM of the Gaussian over which each is a mean, in arcsec.
        band: The events' energies in keV, and `pivot` the energy at which the vectors hold.
    """

    place: Grid | SkyGrid
    centres: Float[np.ndarray, "2 n"]
    degree: Float[np.ndarray, " n"]
    angle: Float[np.ndarray, " n"]
    spacing: float
    beam: float | None = None
    band: Sequence[float] | None = None
    pivot: float | None = None

    def ends(self, full: float, magnetic: bool) -> Float[np.ndarray, "ends west_north n"]:
        """A bar of the degree `full` is as long as the spacing. `magnetic` turns it by 90°."""
        angle, length = self.angle + magnetic * np.pi / 2, self.spacing * self.degree / full
        half = length / 2 * np.array([-np.sin(angle), np.cos(angle)])
        return np.array([self.centres - half, self.centres + half])
