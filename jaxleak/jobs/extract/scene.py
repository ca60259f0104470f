"""The data of an extraction, and its model on the pixels: Q and U, given the counts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxleak.field.spikes import find_spikes
from jaxleak.infer.gaussian import Unknowns
from jaxleak.infer.layers import AnyArray
from jaxleak.infer.noise import divide
from jaxleak.jobs.extract.cells import Cells
from jaxleak.model.expected import convolve
from jaxleak.model.grid import Grid


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Scene:
    """Maps for each of s segments, b bands of energy and k bins of phase. The expected sums are

    ``activity₀ · exposure · Σ_zones kernel ∗ (gain · source) + Σ activity · points``.

    Attributes:
        observed: The event sums I, Q and U.
        w2: Half the variance of Q and of U; zero in the pixels that are left out.
        counts: The number of events.
        grid: That of all these.
        spectra: The kernels' transforms, as `kernel_spectra` gives them.
        gains: As in `ImageKernels`.
        exposure: What multiplies the sums of the extended source.
        cells: Its image.
        points: The Mueller matrices of the spikes, of the point sources, and of the backgrounds.
        places: The offsets (west, north) of those spikes and point sources.
        activity: In each bin, the share of the extended source's flux and of each point's.
        owners: Which of the single unknowns is the q and u of each point in each bin.
        levers: What multiplies each field of unknowns: 1, and the keV from the pivot for a slope.
    """

    observed: Float[AnyArray, "s b k 3 ny nx"]
    w2: Float[AnyArray, "s b k ny nx"]
    counts: Float[AnyArray, "s ny nx"]
    grid: Grid
    spectra: Complex[AnyArray, "s b zones 3 3 kx ky"]
    gains: Float[AnyArray, "s b zones 3 sy sx"]
    exposure: Float[AnyArray, "s b ny nx"]
    cells: Cells
    points: Float[AnyArray, "s b points 3 3 ny nx"]
    places: Float[AnyArray, "sources 2"]
    activity: Float[AnyArray, "k 1+points"]
    owners: Int[AnyArray, "k points"]
    levers: Float[AnyArray, "fields s b"]

    @property
    def origin(self) -> Float[np.ndarray, "2 fields n"]:
        """The unknowns of an unpolarized sky."""
        singles = np.asarray(self.owners).max(initial=-1) + 1
        return np.zeros((2, len(self.levers), np.prod(self.cells.shape) + singles), np.float32)

    def with_points(self, points: AnyArray) -> Self:
        """This scene, with these steady `points` in place of its own."""
        count = points.shape[2]
        steady = {"activity": np.ones((1, 1 + count)), "owners": np.arange(count)[None]}
        return replace(self, points=points, **steady)  # type: ignore[arg-type]

    def with_spikes(self) -> Self:
        """This scene, with the image's unresolved peaks as the first of its points."""
        image = np.asarray(self.cells.extended)
        if not len(spikes := find_spikes(image)):
            return self
        own = [[self.seen(np.multiply.outer(unit, one)) for unit in np.eye(3)] for one in spikes]
        points = np.concatenate([np.transpose(own, (2, 3, 0, 4, 1, 5, 6)), self.points], 2)
        cells = replace(self.cells, extended=image - spikes.sum(0), spikes=spikes)
        axes = Grid.of(image, self.grid.pixel).coordinates()
        places = [[np.average(axis, weights=spike) for axis in axes] for spike in spikes]
        return replace(
            self.with_points(points), cells=cells, places=np.vstack([places, self.places])
        )

    def seen(self, stokes: Float[AnyArray, "... 3 sy sx"]) -> Float[Array, "s b 3 ny nx"]:
        """The sums that an extended source with these I, Q and U gives."""
        return _seen(self.spectra, self.gains, self.exposure, stokes, self.grid)

    def unpolarized(self) -> Float[Array, "s b 3 ny nx"]:
        """The sums of the extended source, if it is not polarized."""
        return self.seen(np.multiply.outer([1, 0, 0], self.cells.extended))

    @jax.jit
    @jax.default_matmul_precision("highest")
    def expected(self, unknowns: Unknowns) -> Float[Array, "s b k 3 ny nx"]:
        """The expected sums. The flux of a segment does not matter, as I is given."""
        corners, singles = self.cells.split(unknowns)
        maps = jnp.einsum("fsb,afyx->sbayx", self.levers, self.cells.interpolate(corners))
        extended = self.seen(self.cells.extended * jnp.insert(maps, 0, 1.0, 2))
        stokes = jnp.einsum("fsb,afkp->sbakp", self.levers, singles[..., self.owners])
        stokes = jnp.insert(stokes, 0, 1.0, 2) * self.activity[:, 1:]
        compact = jnp.einsum("sbakp,sbpcayx->sbkcyx", stokes, self.points)
        return compact + self.activity[:, :1, None, None] * extended[:, :, None]

    @jax.jit
    def residuals(self, expected: Array) -> Float[Array, "s b k 2 ny nx"]:
        """The observed Q and U less the `expected`, which are scaled to the observed I."""
        scale = self.observed[:, :, :, :1] / floored(expected[:, :, :, :1])
        residuals = self.observed[:, :, :, 1:] - scale * expected[:, :, :, 1:]
        return jnp.where(self.w2[:, :, :, None] > 0, residuals, 0.0)

    @jax.jit
    def pulls(self, residuals: Array) -> Float[Array, "s 2 ny nx"]:
        """The `residuals` of each segment, in units of their noise."""
        return divide(residuals.sum((1, 2)), jnp.sqrt(2 * self.w2.sum((1, 2)))[:, None])


def floored(maps: Array) -> Array:
    """Expected maps, kept above the round-off of a float32 transform."""
    return jnp.maximum(maps, 1e-6 * maps.max((-2, -1), keepdims=True) + 1e-30)


@jax.jit
def _seen(spectra: Array, gains: Array, exposure: Array, stokes: Array, grid: Grid) -> Array:
    in_zones = jax.vmap(jax.vmap(jax.vmap(partial(convolve, grid=grid))))
    return in_zones(spectra, gains * stokes[..., None, :, :, :]).sum(2) * exposure[:, :, None]
