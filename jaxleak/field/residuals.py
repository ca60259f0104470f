"""How well a model fits the maps: χ², and a warning where Q and U contradict it."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxleak.infer.maps import brightest, stokes_chi2
from jaxleak.infer.noise import divide
from jaxleak.io.maps.binning import StokesMaps
from jaxleak.io.mission import warn

_SQUARES = (3.0, 9.0, 27.0)  # arcsec: the bins in which a misfit of Q and U is looked for
_GROSS = (0.03, 3.0)  # rms misfit over the counts; or χ² per pixel, whatever that share


@dataclass(frozen=True, eq=False)
class Residuals:
    """Maps, and what they are held against.

    Attributes:
        counts: The expected counts.
        polarization: The Q and U that they would have without leakage.
        modelled: Leakage that is expected with them. Both are scaled to the counts that were seen.
        removed: Leakage that is taken off as it is, and `variance` the noise which that adds.
    """

    maps: StokesMaps
    counts: Float[ArrayLike, "n ny nx"]
    polarization: Float[ArrayLike, "n 2 ny nx"]
    modelled: Float[ArrayLike, "n 2 ny nx"]
    removed: Float[ArrayLike, "n 2 ny nx"]
    variance: Float[ArrayLike, "n 2 ny nx"]

    def goodness(self, du: int | None = None) -> dict[str, Any]:
        """χ² per pixel and Stokes parameter, over the brightest 80% of detector `du`'s counts.

        That of Q and U is given the counts, and leaves out empty pixels.
        """
        (in_i, after, before, pixels), _ = self._statistics[du]
        polarized = self.maps.polarized
        return {
            "chi2_i": float(in_i),
            "chi2_qu": float(after) if polarized and np.isfinite(after) else None,
            "chi2_qu_uncorrected": float(before) if polarized and np.isfinite(before) else None,
            "pixels": int(pixels),
        }

    def check(self, extended: bool) -> None:
        """Warn of a gross misfit in Q and U: in any detector or their sum, in bins of any size."""
        chi2, terms, share = np.array([misfits for _, misfits in self._statistics.values()]).T
        gross = (share > _GROSS[0]) & (chi2 > 1.5)
        gross[0] |= chi2[0] > _GROSS[1]
        gross &= (chi2 - 1) * terms > 6 * np.sqrt(2 * terms) + 20
        if not gross.any():
            return
        varies = "if it varies across the source, read the maps and not their net q and u; else "
        warn(
            f"Q and U miss the leakage plus a uniform polarization by {share[gross].max():.0%} of "
            f"the counts (chi2 up to {chi2[gross].max():.1f} per bin): {varies * extended}check "
            "that they are in the sky's frame (not turned by xpstokesalign), and the roll, the "
            "scales and --model"
        )

    @cached_property
    def _statistics(self) -> dict[int | None, tuple[np.ndarray, np.ndarray]]:
        """Of each detector, and of their sum."""
        maps = self.maps
        sides = tuple(max(round(side / maps.sky.pixel), 1) for side in _SQUARES)
        model = self.counts, self.polarization, self.modelled, self.removed, self.variance
        arrays = jax.device_put((maps.stokes, maps.counts, maps.w2, *model))
        chosen = {du: np.array([du in (None, own) for own in maps.du]) for du in (*maps.du, None)}
        return {du: jax.device_get(_chi2(own, *arrays, sides)) for du, own in chosen.items()}


@partial(jax.jit, static_argnums=9)
def _chi2(
    own: Array,
    observed: Array,
    counts: Array,
    w2: Array,
    expected: Array,
    polarization: Array,
    modelled: Array,
    removed: Array,
    variance: Array,
    sides: tuple[int, ...],
) -> tuple[Float[Array, " 4"], Float[Array, "sides 3"]]:
    """χ² of the segments `own` in I, and in Q and U with and without leakage; and the pixels.

    Then, in squares of each side: χ² of Q and U, its terms, and the misfit's share of the counts.
    """

    def total(maps: Array) -> Array:
        return jnp.tensordot(own.astype(maps.dtype), maps, 1, precision="highest")

    seen, predicted, weights = total(counts), total(expected), total(w2)
    mask = brightest(predicted)

    # With the leakage, and without it.
    models = jnp.stack([polarization + modelled, polarization]) * divide(counts, expected)[:, None]
    given, noisier = jax.vmap(total)(models), weights + total(variance).mean(0) / 2
    residuals = total(observed[:, 1:]) - given - np.eye(2)[0, :, None, None, None] * total(removed)
    chi2 = jax.vmap(stokes_chi2, (0, 0, None, 0))(
        residuals, divide(given, seen), seen, jnp.stack([noisier, weights])
    )
    after, before = jnp.mean(chi2, axis=(1, 2), where=mask & (seen > 0)) / 2
    in_i = jnp.mean(divide((seen - predicted) ** 2, predicted), where=mask)

    rows, columns = (
        np.array([np.equal.outer(np.arange(n), np.arange(n) // side) for side in sides], float)
        for n in mask.shape
    )
    planes = jnp.array([*residuals[0], seen, noisier]) * mask
    q, u, events, w2 = jnp.einsum("say,pyx,sbx->psab", rows, planes, columns, precision="highest")
    used = events >= 5
    each = jnp.array([divide(q**2 + u**2, 2 * w2), 2 * used, events])
    in_squares, terms, events = jnp.sum(each * used, axis=(2, 3))
    share = jnp.maximum(divide(2 * (in_squares - terms), events), 0) ** 0.5
    misfits = jnp.stack([divide(in_squares, terms), terms, share], axis=1)
    return jnp.array([in_i, after, before, mask.sum()]), misfits
