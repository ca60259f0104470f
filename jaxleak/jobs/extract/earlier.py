"""The posterior in a product of format 1 to 3, which holds the linear model and a power spectrum.

Its data are compressed as any others are, with q and u together.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxleak.infer.compression import compress, compressed
from jaxleak.infer.gaussian import Posterior, Unknowns
from jaxleak.infer.layers import AnyArray, Layers
from jaxleak.jobs.extract.cells import Cells
from jaxleak.jobs.extract.files import Stored, by_part
from jaxleak.jobs.extract.priors import POINT_SPREAD
from jaxleak.model.expected import convolve
from jaxleak.model.grid import Grid

_MODES = 1536
_SAME = (0.5, 0.25)  # the share of a knot in a region, and of the region in the knot


class _StoredModel(NamedTuple):
    """From the unknowns to Q and U in the cells, in units of their noise."""

    kernels: Complex[AnyArray, "segments 2 2 kx ky"]
    flux: Float[AnyArray, "cy cx"]
    points: Float[AnyArray, "segments points 2 2 ny nx"]
    gain: Float[AnyArray, "segments 2 2 ny nx"]

    def __call__(self, unknowns: Array) -> Float[Array, "segments 2 ny nx"]:
        corners, singles = jnp.split(unknowns[:, 0], [self.flux.size], -1)
        source = self.flux * corners.reshape(2, *self.flux.shape)
        sums = convolve(jnp.asarray(self.kernels), jnp.asarray(source), Grid.of(self.gain, 1.0))
        sums += (self.points * singles.T[:, None, :, None, None]).sum((1, 3))
        return (self.gain * sums[:, None]).sum(2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _CellsWithKnots(Cells):
    """The last of the single unknowns add the shapes `knots` to the maps at the corners."""

    knots: Float[AnyArray, "knots cy cx"]

    def split(self, unknowns: Unknowns) -> tuple[Array, Array]:
        corners, singles = Cells.split(self, unknowns)
        own = singles[..., singles.shape[-1] - len(self.knots) :]
        return corners + jnp.tensordot(own, self.knots, 1, precision="highest"), singles

    def freed(self, region: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Leave out a knot that is the region itself."""
        flux, own = (np.asarray(self.gather(self.extended * one)) for one in (1, region))
        shared, whole = ((self.knots * one).sum((1, 2)) for one in (own, flux))
        same = (shared > _SAME[0] * whole) & (shared > _SAME[1] * own.sum())
        kept = np.append(np.ones(variances.shape[-1] - len(same)), ~same)
        return variances * kept if same.any() else variances


def migrated(arrays: Mapping[str, np.ndarray], factor: int) -> Stored:
    """Version 1 has no knots, and does not hold the data."""
    parts = by_part(arrays)
    image, gain, (real, imaginary) = parts["extended"], parts["gain"], parts["kernels"]
    knots, lattice = parts.get("knots", np.zeros((0, *image.shape))), parts["field"].shape[-2:]
    cy, cx = knots.shape[1:]
    cells = _CellsWithKnots(image, parts["spikes"], factor, (cy, cx), knots)
    model = _StoredModel(real + 1j * imaginary, cells.gather(image), parts["points"], gain)

    columns = np.minimum(np.arange(lattice[1]), lattice[1] - np.arange(lattice[1]))
    singles = np.full(parts["points"].shape[1], POINT_SPREAD**2)
    variance = np.append(parts["power"][:, columns], singles)[None]
    layers = Layers.of_waves(cells.shape, lattice)
    # A region with a flat prior has sharper edges than any map that this prior allows.
    modes = compress(model, layers, np.array([variance, variance]) + 1, _MODES)

    def in_modes(maps: np.ndarray) -> np.ndarray:
        found = [compressed(model, modes, jnp.asarray(one, float)) for one in maps]
        return np.reshape(found, (-1, 1, len(modes.response)))

    maps = parts["field"][..., :cy, :cx].reshape(-1, 2, cy * cx)
    estimate, *further = np.concatenate([maps, parts["point_qu"].swapaxes(1, 2)], 2)[:, :, None]
    jitter = np.reshape(parts.get("jitter", ()), (-1, *gain[:, 0].shape))
    further = further[: len(further) - len(jitter)]  # the last is the effect of the jitter
    (data,) = in_modes(parts.get("target", 0 * gain[:, 0])[None])
    rest = variance[None], in_modes(jitter), estimate, np.array(further)
    posterior = Posterior(modes.response, data, layers, *rest)
    return Stored(posterior, cells, in_modes(parts.get("leakage", jitter[:0])))
