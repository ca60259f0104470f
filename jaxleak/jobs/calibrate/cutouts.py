"""The data of a calibration: each source's maps, start values, and the part that is fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.field.fitted import Field
from jaxleak.io.sky import SkyGrid
from jaxleak.jobs.calibrate.wings import radii, square_grid
from jaxleak.model.expected import expected_maps
from jaxleak.model.fourier import window
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.psf import PSF
from jaxleak.model.sky import Point

T = TypeVar("T")

# One source in one map is a row of nine parameters. It may share the last three with others.
POSITION, FLUX, BACKGROUND, POLARIZATION = slice(0, 2), 2, 3, slice(4, 6)
OWN, SCALE, STRETCH = 6, slice(6, 8), 8
Sources = Float[np.ndarray, "map 9"]

_MIN_SIGNIFICANCE = 6.0
_OUTSKIRTS = 0.6  # the share of a map, nearest to its source, that does not give the background


class Cutout(NamedTuple):
    """Maps of unweighted events round one point source. Several stack along a first axis.

    Attributes:
        stokes: The sums I, Q and U.
        background: The background's counts at a level of one count per pixel.
        instrument: At scale (1, 1), with the exposure, and with no offset or blur.
    """

    stokes: Float[np.ndarray, "3 ny nx"]
    background: Float[np.ndarray, "ny nx"]
    instrument: Instrument
    grid: Grid

    @property
    def exposure(self) -> Float[np.ndarray, "ny nx"]:
        return self.instrument.exposure  # type: ignore[return-value]

    def expected(self, source: Array, psf: PSF) -> Float[Array, "3 ny nx"]:
        """The I, Q and U that these parameters and this PSF give."""
        one = self.instrument
        stretch = one.stretch and one.stretch._replace(strength=source[STRETCH])
        one = replace(one, psf=psf, params=one.params.scaled(*source[SCALE]), stretch=stretch)
        point = Point(source[POSITION], source[FLUX], *source[POLARIZATION])
        stokes = expected_maps(one, [point], self.grid)
        return stokes.at[0].add(source[BACKGROUND] * self.background)

    def within(self, radius: float, shift: tuple[int, int] = (0, 0)) -> "Cutout":
        """The pixels within `radius` arcsec of the one that is `shift` pixels from the centre."""
        grid = square_grid(radius + self.grid.pixel / 2, self.grid.pixel)
        stokes, background, exposure = (
            window(maps, grid.shape, shift) * (radii(grid) < radius)
            for maps in (self.stokes, self.background, self.exposure)
        )
        pointing = self.instrument.pointing - np.multiply(shift, grid.pixel)
        instrument = replace(self.instrument, exposure=exposure, pointing=pointing)
        return Cutout(stokes, background, instrument, grid)


class SourceMap(NamedTuple):
    """One point source in one detector at one roll.

    Attributes:
        whole: The maps on `sky`, which reach well beyond the wings that are fitted.
        source: Its parameters, as a fit starts or ends.
    """

    name: str
    du: int
    recon: str
    sky: SkyGrid
    whole: Cutout
    source: Float[np.ndarray, " 9"]

    @property
    def off_axis(self) -> float:
        return float(np.linalg.norm(self.source[POSITION] - self.whole.instrument.pointing))

    def unexposed(self, psf: PSF, turn: float = 0.0) -> Float[np.ndarray, "3 ny nx"]:
        """The source's I, Q and U on the whole map, at full exposure and with no background.

        The detector is turned further by `turn` radians.
        """
        instrument = self.whole.instrument
        instrument = replace(instrument, exposure=1.0, roll=instrument.roll + turn)
        bare = self.whole._replace(background=0 * self.whole.background, instrument=instrument)
        return np.asarray(_expected(bare, self.source, psf), float)

    def background(self, psf: PSF) -> tuple[float, float]:
        """The background's level and its error, from the outskirts less the wings of `psf`."""
        exposure, distance = (
            self.whole.exposure,
            radii(self.sky.grid, self.source[POSITION]),
        )
        outer = distance >= np.quantile(distance[exposure > 0], _OUTSKIRTS)
        planes = self.whole.stokes[0], self.unexposed(psf)[0] * exposure, self.whole.background
        counts, wings, area = np.sum(planes, (1, 2), where=outer)
        return max(counts - wings, 0.0) / area, np.sqrt(counts + 1) / area

    def shift(self, radius: float) -> tuple[int, int]:
        """The pixel (west, north) nearest to the source that is `radius` arcsec from any edge."""
        room = int(min(self.sky.shape) / 2 - radius / self.sky.pixel - 1)
        west, north = np.clip(np.round(self.source[POSITION] / self.sky.pixel), -room, room)
        return int(west), int(north)

    def cut(self, radius: float) -> tuple[Cutout, Float[np.ndarray, " 9"]]:
        """The maps within `radius` arcsec of the source, and its parameters on them."""
        source, shift = self.source.copy(), self.shift(radius)
        source[POSITION] -= np.multiply(shift, self.sky.pixel)
        return self.whole.within(radius, shift), source


def stack(trees: Sequence[T]) -> T:
    """Equal pytrees as one, with a leading axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def source_maps(field: Field, target: str) -> Iterator[SourceMap]:
    """The segments of `field`, whose first source is a point, at scale (1, 1) and no stretch."""
    maps = field.maps
    for index, row in enumerate(field.segments()):
        name = " ".join(filter(None, [target, maps.obs_id[index]])) or "source"
        if not row["flux"] > _MIN_SIGNIFICANCE * row["flux_err"]:
            raise InputError(
                f"in DU{row['du']} of {name}, no point source stands out of the background: "
                "give a brighter one"
            )
        one, level = field.instrument_of(index, 0), row["background"]
        position = np.add(field.sources[0].position, one.offset)  # type: ignore[union-attr, arg-type]
        params = jax.device_get(_params_at(one, np.linalg.norm(position - one.pointing)))
        one = replace(one, psf=None, params=params, offset=np.zeros(2), blur=0.0, vignetting=None)  # type: ignore[arg-type]
        background = field.background_counts[index] / level if level else maps.exposure[index]
        whole = Cutout(maps.stokes[index], background, one, field.sky.grid)
        source = np.array([*position, field.fluxes[index, 0], level, 0, 0, 1, 1, 0])
        yield SourceMap(name, row["du"], maps.recon[index], field.sky, whole, source)


_expected, _params_at = jax.jit(Cutout.expected), jax.jit(Instrument.params_at)
