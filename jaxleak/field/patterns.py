"""A pattern of polarization angles φ on the sky, along which Stokes parameters are summed.

Turned by the pattern, ``q′ = q cos 2φ + u sin 2φ`` and ``u′ = u cos 2φ − q sin 2φ``. So q′ > 0 is
polarization along the pattern, and q′ < 0 across it.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxleak.errors import InputError
from jaxleak.io.images.polarization import maps_in, read_direction
from jaxleak.io.images.sky_image import ImageLike, SkyImage
from jaxleak.io.sky import Center, CenterLike, as_center
from jaxleak.output import PathLike

PatternLike = Literal["radial", "tangential"] | PathLike | tuple[ImageLike, ImageLike]
"""A pattern round a centre; two maps, of q and u or of degree and angle; or their FITS file."""

ROUND = {"radial": 1.0, "tangential": -1.0}


@dataclass(frozen=True, eq=False)
class Pattern:
    """Either one of `ROUND` about `center`, or the angles of the two `maps` of q and u."""

    name: str
    center: Center | None = None
    maps: tuple[SkyImage, SkyImage] | None = None

    def direction(self, ra: ArrayLike, dec: ArrayLike) -> Float[np.ndarray, "2 ..."]:
        """(cos 2φ, sin 2φ) at sky positions. Both are zero where the pattern has no angle."""
        if self.maps is not None:
            q, u = (one.at(ra, dec) for one in self.maps)
        else:
            assert self.center is not None
            # Offsets in RA and Dec, as ixpeobssim takes them. Within 5′ and below 70° of
            # declination, their angle is that on the sphere to 0.2°.
            east = (np.subtract(ra, self.center[0]) + 180) % 360 - 180
            east, north = (
                east * np.cos(np.radians(self.center[1])),
                np.subtract(dec, self.center[1]),
            )
            q, u = ROUND[self.name] * np.array([north**2 - east**2, 2 * north * east])
        length = np.hypot(q, u)
        return np.array([q, u]) / np.where(length > 0, length, 1.0)


def as_pattern(pattern: PatternLike, center: CenterLike | None = None) -> Pattern:
    """Check and read a pattern. One that is radial or tangential needs its `center`."""
    if isinstance(pattern, str) and pattern in ROUND:
        if center is None:
            raise InputError(f"a {pattern} pattern has no centre: give its (ra, dec) (--center)")
        return Pattern(pattern, as_center(center))
    pair: Sequence[ImageLike]
    if isinstance(pattern, str | os.PathLike) and _is_file(pattern):
        name, pair = os.fspath(pattern), maps_in(pattern)
    elif isinstance(pattern, tuple | list) and len(pattern) == 2:
        name, pair = " ".join(str(getattr(one, "name", one)) for one in pattern), pattern
    else:
        raise InputError(
            f"cannot use {pattern!r:.60} as a pattern: give radial, tangential, a FITS file with "
            "maps of q and u or of degree and angle, or those two maps"
        )
    q, u = read_direction(*pair)
    if not (q.data.any() or u.data.any()):
        raise InputError(f"the maps {name} are zero everywhere, so they hold no angle: give others")
    return Pattern(name, maps=(q, u))


def _is_file(name: PathLike) -> bool:
    return os.path.exists(os.path.expanduser(re.sub(r"\[\w+\]$", "", os.fspath(name))))


def turned(q: ArrayLike, u: ArrayLike, direction: Float[np.ndarray, "2 ..."]) -> np.ndarray:
    """(q′, u′), in the frame of the pattern that has this `direction`."""
    cos, sin = direction
    return np.array([q * cos + u * sin, u * cos - q * sin])
