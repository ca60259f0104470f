"""The counts that each source gives at unit flux, in a form that a fit can move and blur."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxleak.model.expected import mueller_maps
from jaxleak.model.fourier import fast_length, forward, inverse, wavevectors
from jaxleak.model.grid import Grid
from jaxleak.model.instrument import Instrument
from jaxleak.model.sky import Source

_MARGIN = 48.0  # arcsec round the map: how far a search looks, and what a fit's templates need
_TAPER = 15.0  # arcsec
_SPACING = 3.1  # arcsec: the widest at which a template can be moved in Fourier space
_MAX_STEPS = 4
_STRETCH_STEP = 0.1


def margin(grid: Grid) -> int:
    """The pixels by which `padded` extends a map on each side."""
    return math.ceil(_MARGIN / grid.pixel)


def padded(grid: Grid) -> Grid:
    """The concentric grid that templates for `grid` must cover."""
    ny, nx = (n + 2 * margin(grid) for n in grid.shape)
    return Grid((ny, nx), grid.pixel)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Templates:
    """Each source's counts on the padded grid. Coarse pixels are sampled at several phases.

    Attributes:
        total: The sum of all sources, at the first phase.
        spectra: The transforms of the samples.
        by_stretch: Their slopes in the strength of the stretch, if that is to be fitted.
    """

    total: Float[Array, "py px"]
    spectra: Complex[Array, "sources kx ky"]
    by_stretch: Complex[Array, "sources kx ky"] | None
    grid: Grid = field(metadata={"static": True})

    @classmethod
    def of(
        cls, instrument: Instrument, sources: Sequence[Source], grid: Grid, stretch: bool = False
    ) -> Self:
        """The templates at the instrument's offset, with no blur. `stretch` adds its slopes."""
        samples, further = _samples(instrument, sources, grid), None
        if stretch and (now := instrument.stretch) is not None:
            more = now._replace(strength=now.strength + _STRETCH_STEP)
            further = _samples(replace(instrument, stretch=more), sources, grid)
        return cls(*_transform(samples, further, grid), grid)

    def counts(
        self, flux: Array, offset: Array, variance: ArrayLike, stretch: ArrayLike
    ) -> Float[Array, "ny nx"]:
        """The sources' counts on the map, after these further shifts, blur² and stretch."""
        steps, lattice = _steps(self.grid), _lattice(self.grid)
        kx, ky = wavevectors(lattice, self.grid.pixel / steps)
        along_x = jnp.exp(-1j * kx * offset[0] - variance * kx**2 / 2)
        along_y = jnp.exp(-1j * ky * offset[1] - variance * ky**2 / 2)
        spectra = self.spectra
        if self.by_stretch is not None:
            spectra += stretch * self.by_stretch
        spectrum = (flux[:, None, None] * spectra).sum(0) * along_x * along_y
        first, (ny, nx) = margin(self.grid) * steps, self.grid.shape
        return inverse(spectrum, lattice, (first, first), (ny * steps, nx * steps))[
            ::steps, ::steps
        ]


def _steps(grid: Grid) -> int:
    return min(math.ceil(grid.pixel / _SPACING), _MAX_STEPS)


def _lattice(grid: Grid) -> tuple[int, int]:
    ly, lx = (fast_length(n * _steps(grid)) for n in padded(grid).shape)
    return ly, lx


def _samples(instrument: Instrument, sources: Sequence[Source], grid: Grid) -> list[list[Array]]:
    """For each source, its unweighted counts at each phase, row by row."""
    ones = np.ones_like(instrument.params.i_weight), np.ones_like(instrument.params.qu_weight)
    counting = replace(instrument, params=instrument.params.weighted(*ones), blur=0.0)
    phases = np.arange(_steps(grid)) * grid.pixel / _steps(grid)
    shifted = [
        replace(counting, offset=np.asarray(instrument.offset) - (x, y))
        for y in phases
        for x in phases
    ]
    return [[mueller_maps(one, source, padded(grid), 1) for one in shifted] for source in sources]


@partial(jax.jit, static_argnames="grid")
def _transform(
    samples: list[list[Array]], further: list[list[Array]] | None, grid: Grid
) -> tuple[Array, Array, Array | None]:
    steps, (ny, nx) = _steps(grid), padded(grid).shape
    taper_y, taper_x = (_taper(n * steps, grid.pixel / steps) for n in (ny, nx))

    def spectra(phases: Array) -> Array:
        fine = phases.reshape(-1, steps, steps, ny, nx).transpose(0, 3, 1, 4, 2)
        return forward(
            fine.reshape(-1, ny * steps, nx * steps) * taper_y[:, None] * taper_x, _lattice(grid)
        )

    here = jnp.array(samples)
    slopes = None if further is None else spectra((jnp.array(further) - here) / _STRETCH_STEP)
    return here[:, 0, 0, 0].sum(0), spectra(here), slopes


def _taper(n: int, spacing: float) -> Float[np.ndarray, " n"]:
    """One, falling smoothly to zero at both ends, so that a Fourier shift does not ring."""
    distance = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5) * spacing
    return np.sin(np.pi / 2 * np.minimum(distance / _TAPER, 1.0)) ** 2
