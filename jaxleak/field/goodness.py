"""The whole model of a field, with its net polarization, and how well that model fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxleak.field.fitting import Field
from jaxleak.field.polarization import fit_uniform
from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.maps import brightest, ratio, stokes_chi2

_PASSES = 2  # polarization changes the expected counts by about 1%, which one more pass absorbs


@dataclass(frozen=True, eq=False)
class WholeModel:
    """The expected maps of a field's n segments, with one q and u for each component.

    Attributes:
        stokes: I, Q and U.
        leakage: The Q and U that an unpolarized source would give.
        counts: The number of events.
        polarization: Each component's (q, u).
        covariance: Of `polarization`, flattened.
    """

    field: Field
    stokes: Float[np.ndarray, "n 3 ny nx"]
    leakage: Float[np.ndarray, "n 2 ny nx"]
    counts: Float[np.ndarray, "n ny nx"]
    polarization: Float[np.ndarray, "components 2"]
    covariance: Float[np.ndarray, "2*components 2*components"]

    def mean(self, shares: Float[np.ndarray, " components"]) -> Ellipse:
        """q, u and their errors, averaged over the components with weights `shares`."""
        shares = shares / shares.sum() if shares.any() else np.full(len(shares), 1 / len(shares))
        mix = np.kron(shares, np.eye(2))
        return Ellipse.of(mix @ self.polarization.ravel(), mix @ self.covariance @ mix.T)

    def goodness(self, du: int) -> dict[str, Any]:
        """χ² per pixel and Stokes parameter, over the brightest 80% of detector `du`'s counts.

        That of Q and U is given the counts, and leaves out empty pixels.
        """
        maps, own = self.field.maps, np.equal(self.field.maps.du, du)
        counts, expected, w2 = (a[own].sum(0) for a in (maps.counts, self.counts, maps.w2))
        mask = brightest(expected)
        filled = mask & (w2 > 0)

        def chi2_qu(model: np.ndarray) -> float | None:
            if not filled.any():
                return None
            given = (model * ratio(maps.counts, self.counts)[:, None])[own].sum(0)
            residual = maps.stokes[own, 1:].sum(0) - given
            return float(stokes_chi2(residual, ratio(given, counts), counts, w2)[filled].mean() / 2)

        return {
            "chi2_i": float(ratio((counts - expected) ** 2, expected)[mask].mean()),
            "chi2_qu": chi2_qu(self.stokes[:, 1:]),
            "chi2_qu_uncorrected": chi2_qu(self.stokes[:, 1:] - self.leakage),
            "pixels": int(mask.sum()),
        }


def whole_model(field: Field, du: int | None = None) -> WholeModel:
    """Fit each component's q and u to all segments, or to those of `du`, and predict them all."""
    maps = field.maps
    seen = field.fluxes[:, :, None, None] * maps.exposure[:, None]
    matrices = field.components * seen[:, :, None, None]
    plain = matrices[:, :, :, 0].sum(1)
    plain[:, 0] += field.background[:, None, None] * maps.exposure
    # What a unit of each component's q, and of its u, adds to (I, Q, U).
    slopes = np.moveaxis(matrices[:, :, :, 1:], (1, 3), (0, 1)).reshape(-1, *plain.shape)

    used = np.ones(len(maps), bool) if du is None else np.equal(maps.du, du)
    counts, w2, observed = maps.counts[used], maps.w2[used], maps.stokes[used, 1:]
    stokes, expected = plain, field.expected_counts
    best, covariance = np.zeros(len(slopes)), np.full((len(slopes),) * 2, np.nan)
    for _ in range(_PASSES * maps.polarized):
        each = ratio(np.ones(()), expected[used])[:, None]
        excess = observed - counts[:, None] * plain[used, 1:] * each
        best, covariance = fit_uniform(excess, slopes[:, used, 1:] * each, counts, w2)
        stokes = plain + np.tensordot(best, slopes, 1)
        expected = field.expected_counts * np.clip(ratio(stokes[:, 0], plain[:, 0], 1.0), 0.5, 2)
    return WholeModel(field, stokes, plain[:, 1:], expected, best.reshape(-1, 2), covariance)
