"""The roll that the date implies: with its panels to the Sun, the spacecraft has its angle."""

import numpy as np
from numpy.typing import ArrayLike

from jaxleak.io.events.clocks import DAY
from jaxleak.io.sky import Center

_J2000 = 51_544.5  # MJD
_OBLIQUITY = np.radians(23.4393)


def sun_roll(target: Center, zero: float, times: ArrayLike) -> np.ndarray:
    """The spacecraft's position angle in radians, at `times` in seconds after the MJD `zero`.

    The Sun's longitude is its mean longitude, for the equinox of 2000, plus the first term of the
    equation of the centre. That is good to 0.03 degrees.
    """
    days = zero - _J2000 + np.asarray(times, float) / DAY
    anomaly = np.radians(357.53 + 0.9856003 * days)
    longitude = np.radians(280.46 + 0.9856091 * days + 1.915 * np.sin(anomaly))
    x, (y, z) = (
        np.cos(longitude),
        np.multiply.outer([np.cos(_OBLIQUITY), np.sin(_OBLIQUITY)], np.sin(longitude)),
    )
    ra, dec = np.radians(target)
    east = y * np.cos(ra) - x * np.sin(ra)
    north = z * np.cos(dec) - (x * np.cos(ra) + y * np.sin(ra)) * np.sin(dec)
    return np.arctan2(east, north) % (2 * np.pi)
