"""One segment's sums by band and bin, less the background.

They are those of ixpeobssim's PCUBE: I = Σ w, Q = Σ w q/μ and U = Σ w u/μ, with μ at the measured
energy.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.errors import InputError
from jaxleak.field.apertures import SegmentApertures, WindowSums
from jaxleak.infer.maps import ratio
from jaxleak.io.events.columns import ENERGIES
from jaxleak.io.events.observation import Observation, Segment

_WEIGHTS = ("none", "mu", "w_mom")


class Weighting(NamedTuple):
    """How events are weighted: by `name`, and with `acceptance` by 1/area too."""

    name: str
    acceptance: bool

    @classmethod
    def of(cls, weights: str | None, acceptance: bool, observation: Observation) -> Self:
        name = "none" if weights is None else str(weights).lower()
        if name not in _WEIGHTS:
            raise InputError(
                f"an aperture cannot take the weights {weights!r:.40}: give mu or w_mom"
            )
        lacking = [one.source.name for one in observation.segments if name not in one.columns]
        if name == "w_mom" and lacking:
            raise InputError(f"{lacking[0]} has no W_MOM column: choose other weights")
        return cls(name, bool(acceptance))

    @property
    def column(self) -> str | None:
        return "w_mom" if self.name == "w_mom" else None

    def by_channel(
        self, segment: Segment, measured: np.ndarray
    ) -> tuple[Float[np.ndarray, "3 channels"], Float[np.ndarray, " channels"]]:
        """An event's weights in I, Q and U, beside that of its `column`; and the μ in them.

        Events that have a μ of their own share the `measured` mean of their channel, as that of
        one event may be near zero.
        """
        mu = segment.responses.mu(ENERGIES, weighted=self.name == "w_mom")
        weight = (mu**2 if self.name == "mu" else 1.0) * (mu > 0)
        if self.acceptance:
            weight = ratio(weight, segment.responses.acceptance(ENERGIES, self.name == "w_mom"))
        if segment.recon == "nn" and "w_nn" in segment.columns:
            mu = np.where(measured > 0, measured, mu)
        return np.array([weight, ratio(weight, mu), ratio(weight, mu)]), mu


class BandSums(NamedTuple):
    """The sums of one segment, or the total of several. All but `counts` are less the background.

    The windows form groups of m that are solved together: all of them if they are unmixed, and
    else each alone.

    Attributes:
        net: The number of events.
        energy: I with each event's energy as a factor; `mu` likewise.
        covariance: That of the sums in each group, with the noise of the background.
        mueller: From the (1, q, u) of the light of each owner in its group to a window's `stokes`.
        slopes: Of the leakage in Q and U, in the scales a and b.
    """

    counts: Float[np.ndarray, "bands bins windows"]
    net: Float[np.ndarray, "bands bins windows"]
    energy: Float[np.ndarray, "bands bins windows"]
    mu: Float[np.ndarray, "bands bins windows"]
    stokes: Float[np.ndarray, "bands bins windows 3"]
    covariance: Float[np.ndarray, "bands bins groups m 3 m 3"]
    mueller: Float[np.ndarray, "bands bins windows 3 m 3"]
    slopes: Float[np.ndarray, "bands bins windows scales 2"]

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        """The sums of several segments together."""
        return cls(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]

    def over_time(self, times: int) -> "BandSums":
        """The sums of each phase over all its bins of time, of which there are so many."""
        return BandSums(*(one.reshape(len(one), -1, times, *one.shape[2:]).sum(2) for one in self))


def band_sums(
    found: WindowSums,
    apertures: SegmentApertures,
    bands: Bool[np.ndarray, "bands channels"],
    weighting: Weighting,
    size: int,
) -> BandSums:
    """Weight and add the channels of each band. A group has `size` windows, and nothing leaks."""
    count, shares = len(apertures.windows), apertures.shares
    measured = ratio(*(one[:count].sum((0, 1)) for one in (found.modulated, found.first[0])))
    weights, mu = weighting.by_channel(apertures.view.segment, measured)
    factors, carried = weights[:, None] * bands, np.tensordot(shares, apertures.turns, 1)

    means = found.counts, *(found.first[0] * weights[0] * value for value in (ENERGIES, mu))
    plain = np.einsum("kwtc,bc->kbtw", means, bands)
    net, energy, mean_mu = plain[..., :count] - shares[:, 0] * plain[..., -1:]
    stokes = np.einsum("iwtc,ibc->btwi", found.first, factors)
    stokes = stokes[:, :, :count] - np.einsum("wij,btj->btwi", carried, stokes[:, :, -1])

    second = np.einsum("ijwtc,ijbc->btwij", found.second, factors[:, None] * factors)
    own = second[:, :, :count].reshape(*second.shape[:2], -1, size, 3, 3)
    carried = carried.reshape(-1, size, 3, 3)
    covariance = np.einsum("btgwij,wv->btgwivj", own, np.eye(size)) + np.einsum(
        "gwia,btac,gvjc->btgwivj", carried, second[:, :, -1], carried, optimize=True
    )
    mueller = as_own(stokes[..., 0, None, None] * np.eye(3), size)
    slopes = np.zeros((*net.shape, 2, 2))
    return BandSums(
        plain[0, ..., :count], net, energy, mean_mu, stokes, covariance, mueller, slopes
    )


def as_own(
    matrices: Float[np.ndarray, "bands bins windows 3 3"], size: int
) -> Float[np.ndarray, "bands bins windows 3 size 3"]:
    """Mueller matrices of light that belongs to the window in which it lands."""
    return np.einsum(
        "btwij,wo->btwioj", matrices, np.eye(size)[np.arange(matrices.shape[2]) % size]
    )
