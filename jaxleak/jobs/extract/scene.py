"""What an extraction is given, and its reduction to a linear problem in q and u."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxleak.field.spikes import find_spikes
from jaxleak.infer.maps import ratio
from jaxleak.jobs.extract.cells import CellBasis, on_cells
from jaxleak.jobs.extract.linear import AnyArray, Unknowns, WhitenedMaps
from jaxleak.model.expected import convolve
from jaxleak.model.grid import Grid
from jaxleak.model.response import Response

_MISFIT = 3.0  # σ: an excess of χ² that is taken for an error of the model
_COHERENCE = 12.0  # arcsec: such errors keep their sign over about half the PSF's core


class Terms(NamedTuple):
    """The parts of `WhitenedMaps` that depend on the counts."""

    gain: Float[Array, "segments 2 2 ny nx"]
    target: Float[Array, "segments 2 ny nx"]
    points: Float[Array, "segments points 2 2 ny nx"]


@dataclass(frozen=True, eq=False)
class Scene:
    """Observed maps, and the model's kernels for their source. The expected sums are

    ``exposure · flux · (Σ_zones kernel ∗ (gain · source) + Σ points + background)``,
    with any flux for each segment.

    Attributes:
        observed: The event sums I, Q and U.
        counts: The number of events.
        w2: The sum of their squared weights in Q and U.
        exposure: Relative exposure; zero in the pixels that are left out.
        grid: That of all these.
        spectra: The kernels' transforms, as `kernel_spectra` gives them.
        gains: As in `ImageKernels`; None if there is one zone and no vignetting.
        intensity: The extended source, without `spikes`.
        spikes: The point sources that were taken out of the image.
        points: Mueller matrices, times flux: of the spikes, of the point sources at `places`, and
            then of whatever else has a q and u of its own.
        places: Offsets (west, north) from the centre.
        background: Its I in each pixel.
        basis: How q and u are described.
        modulation: The source's μ in each pixel, over that of the kernels.
        systematic: An error of Q/I and U/I in each pixel, which the fit adds to the noise.
        phased: The terms, if they come from maps by phase.
        leakage: All that is taken off Q and U, and what one σ of a and of b changes in that.
    """

    observed: Float[AnyArray, "segments 3 ny nx"]
    counts: Float[np.ndarray, "segments ny nx"]
    w2: Float[AnyArray, "segments ny nx"]
    exposure: Float[np.ndarray, "segments ny nx"]
    grid: Grid
    spectra: Complex[AnyArray, "segments zones 3 3 kx ky"]
    gains: Float[AnyArray, "segments zones 3 sy sx"] | None
    intensity: Float[np.ndarray, "sy sx"]
    spikes: Float[np.ndarray, "spikes sy sx"]
    points: Float[AnyArray, "segments points 3 3 ny nx"]
    places: tuple[tuple[float, float], ...]
    background: Float[AnyArray, "segments ny nx"]
    basis: CellBasis
    modulation: Float[AnyArray, "ny nx"]
    systematic: float = 0.0
    phased: Terms | None = None
    leakage: Float[np.ndarray, "3 segments 2 ny nx"] | None = None

    def with_spikes(self) -> Self:
        """This scene, with the image's unresolved peaks as components of their own."""
        spikes = find_spikes(self.intensity)
        if not len(spikes):
            return self
        columns = [[self.seen(spike, *unit) for unit in np.eye(3)] for spike in spikes]
        points = _with_first(columns, self.points)
        return replace(self, intensity=self.intensity - spikes.sum(0), spikes=spikes, points=points)

    def seen(
        self, image: np.ndarray, i: ArrayLike, q: ArrayLike, u: ArrayLike
    ) -> Float[Array, "segments 3 ny nx"]:
        """The sums that the Stokes parameters ``image · (i, q, u)`` give."""
        planes = np.array([image * i, image * q, image * u])
        return _seen(self.spectra, self.gains, planes, self.grid)

    def mean_response(self) -> tuple[Response, np.ndarray]:
        """One kernel for each segment, and the intensity less its mean vignetting."""
        mueller = np.mean(np.asarray(self.spectra), axis=1)
        gain = 1.0 if self.gains is None else np.asarray(self.gains)[:, :, 0].sum(1).mean(0)
        return Response(mueller, self.grid, self.intensity.shape), gain * self.intensity  # type: ignore[arg-type]

    @cached_property
    def plain(self) -> Float[Array, "segments 3 ny nx"]:
        """The expected sums at unit flux and exposure, if nothing is polarized."""
        return _plain(self.seen(self.intensity, 1, 0, 0), self.points, self.background)

    def expected(self, source: Unknowns) -> Float[Array, "segments 3 ny nx"]:
        """The same for the polarization of `source`."""
        q, u = self.basis.interpolate(self.basis.at_corners(source))
        points = np.asarray(source.points)[: self.points.shape[1]]
        extended = self.seen(self.intensity, 0, q, u)
        return _polarized(self.plain, extended, self.points, points, self.modulation)

    def linearized(self, source: Unknowns | None = None) -> WhitenedMaps:
        """The linear problem, with I_pred and the Kislat covariance taken at `source`."""
        expected = self.plain if source is None or self.phased else self.expected(source)
        terms = self.phased or _terms(*self._sums, self.plain, expected, self.points)
        grid = Grid(self.grid.shape, 1.0)
        data = _data(self.spectra, terms, self.intensity, self._dilution, self.modulation, grid)
        if self.gains is None:
            return data
        return on_cells(data, self.basis, self._uniform, self.w2)

    def leakage_in_data(self) -> Float[np.ndarray, "3 segments 2 cy cx"] | None:
        """`leakage` on the cells and in the units of `WhitenedMaps.target`."""
        if self.leakage is None:
            return None
        sums = self.basis.summed(self.leakage * self._dilution[:, None])
        return ratio(sums, np.sqrt(2 * self.basis.summed(np.asarray(self.w2, float)))[:, None])

    def residuals(self, expected: Array) -> Float[np.ndarray, "segments 2 ny nx"]:
        """Observed less `expected` Q and U, given the counts, in units of their noise."""
        return np.asarray(_terms(*self._sums, expected, expected, self.points).target, float)

    def misfit(self, source: Unknowns) -> float:
        """The `systematic` that the residuals of the best `source` call for; usually zero.

        An error e in Q/I adds e² counts/2 to a pixel's χ². As it is shared by neighbours, it
        misleads a fit as much as independent errors that are larger by the root of their number.
        """
        counts = self.counts * (np.asarray(self.w2) > 0)
        excess = np.sum(counts * ((self.residuals(self.expected(source)) ** 2).mean(1) - 1))
        if not excess > _MISFIT * np.linalg.norm(counts):
            return 0.0
        across = max(_COHERENCE / self.grid.pixel, 1.0)
        return float(across * np.sqrt(2 * excess / np.sum(counts**2)))

    @property
    def _sums(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        return self.observed, self.counts, self.w2

    @property
    def _dilution(self) -> np.ndarray:
        return (1 + self.systematic**2 * self.counts / 2) ** -0.5

    @cached_property
    def _uniform(self) -> Float[Array, "segments ny nx"]:
        return _row_q(self.seen(self.intensity, 0, 1, 0))


@jax.jit
def _seen(spectra: Array, gains: Array | None, planes: Array, grid: Grid) -> Array:
    one_zone = partial(convolve, grid=grid)
    if gains is None:
        return one_zone(spectra[:, 0], planes)
    return jax.vmap(jax.vmap(one_zone))(spectra, gains * planes).sum(1)


@jax.jit
def _row_q(maps: Array) -> Array:
    return maps[:, 1]


@jax.jit
def _with_first(columns: list[list[Array]], points: Array) -> Array:
    return jnp.concatenate([jnp.array(columns).transpose(2, 0, 3, 1, 4, 5), points], axis=1)


@jax.jit
def _plain(extended: Array, points: Array, background: Array) -> Array:
    return (extended + points[:, :, :, 0].sum(1)).at[:, 0].add(background)


@jax.jit
def _polarized(plain: Array, extended: Array, points: Array, qu: Array, modulation: Array) -> Array:
    compact = jnp.sum(points[:, :, :, 1:] * qu[:, None, :, None, None], axis=(1, 3))
    return plain + modulation * (extended + compact)


@jax.jit
def _terms(
    observed: Array, counts: Array, w2: Array, known: Array, expected: Array, points: Array
) -> Terms:
    """For what the sums hold beyond the `known`, with the noise of the `expected`."""
    # The floor lies above the round-off of a float32 transform.
    floor = 1e-6 * expected[:, :1].max((2, 3), keepdims=True) + 1e-30
    filled, share = w2 > 0, observed[:, :1] / jnp.maximum(expected[:, :1], floor)
    w2 = jnp.where(filled, w2, 1.0)[:, None]
    mean = share * expected[:, 1:] / jnp.sqrt(w2 * jnp.maximum(counts, 1)[:, None])
    mean /= jnp.maximum(1, jnp.hypot(mean[:, :1], mean[:, 1:]))
    # The covariance is w2 (2 − m mᵀ), whose inverse root is (1 + stretch · m mᵀ)/√(2 w2).
    root = jnp.sqrt(1 - (mean**2).sum(1, keepdims=True) / 2)
    outer = mean[:, :, None] * (mean / (2 * root * (1 + root)))[:, None]
    whiten = (outer + np.eye(2)[..., None, None]) * (filled[:, None] / jnp.sqrt(2 * w2))[:, None]
    excess = observed[:, 1:] - share * known[:, 1:]
    return Terms(whiten * share[:, None], (whiten * excess[:, None]).sum(2), points[:, :, 1:, 1:])


@jax.jit
def _data(
    spectra: Array, terms: Terms, intensity: Array, dilution: Array, modulation: Array, grid: Grid
) -> WhitenedMaps:
    gain = terms.gain * (dilution * modulation)[:, None, None]
    kernels = spectra[:, :, 1:, 1:].mean(1)
    return WhitenedMaps(
        kernels, terms.points, gain, terms.target * dilution[:, None], intensity, grid
    )
