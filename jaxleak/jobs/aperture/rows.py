"""From the sums of all segments, and what is predicted of them, to the columns of the table."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.infer.ellipses import Ellipse
from jaxleak.infer.maps import ratio
from jaxleak.jobs.aperture.leakage import Predicted
from jaxleak.jobs.aperture.solve import solve
from jaxleak.jobs.aperture.sums import SegmentSums, Sums

DETECTED = 3.0
"""The significance in σ below which a row has an upper limit."""

_MDP99 = math.sqrt(-2 * math.log(0.01))
_MISMATCH = 0.2  # share of a window's intensity that a model may miss


class Rows(NamedTuple):
    """The rows of the regions that are reported.

    Attributes:
        between: The covariance of the unmixed regions' (q, u).
        missed: For each region, the share of its intensity that the model lacks, if that is much.
    """

    columns: dict[str, Float[np.ndarray, "bands bins regions"]]
    between: Float[np.ndarray, "bands bins regions regions 2 2"] | None
    missed: Float[np.ndarray, " regions"]


def table_rows(
    segments: Sequence[SegmentSums],
    predictions: Sequence[Predicted],
    owning: Bool[np.ndarray, " windows"] | None,
    polarized: Float[np.ndarray, "bands 1 regions"],
    scale_err: Float[np.ndarray, " 2"],
) -> Rows:
    """Solve each row. `owning` asks for unmixing, and says which windows hold a source.

    `polarized` is the share of each row's flux that is not thermal.
    """
    sums = Sums(*map(sum, zip(*(one.rows for one in segments), strict=True)))  # type: ignore[arg-type]
    model = _total(predictions, sums.counts.shape)
    (bands, bins, windows), regions = sums.counts.shape, polarized.shape[-1]
    size = 1 if owning is None else windows

    def grouped(values: np.ndarray) -> np.ndarray:
        return values.reshape(bands, bins, -1, size, *values.shape[3:])

    def reported(values: np.ndarray, power: int = 0) -> np.ndarray:
        """Values by group, as (..., bands, bins, regions), of the polarized flux alone."""
        values = values.reshape(bands, bins, windows, *values.shape[4:])[:, :, :regions]
        values = np.moveaxis(values, (0, 1, 2), (-3, -2, -1))
        return np.where(usable[..., :regions], values / polarized**power, np.nan)

    usable = (sums.stokes[..., 0] > 0) & (sums.counts > 1) & (True if owning is None else owning)
    own = sums.covariance.copy()
    own[..., [1, 2], [1, 2]] += model.variance
    covariance = np.einsum("btgwij,wv->btgwivj", grouped(own), np.eye(size))
    for one in segments:
        carried = one.carried.reshape(-1, size, 3, 3)
        covariance += np.einsum(
            "gwia,btac,gvjc->btgwivj", carried, one.background_covariance, carried, optimize=True
        )
    found = solve(
        grouped(sums.stokes),
        covariance,
        grouped(model.mueller),
        np.broadcast_to(model.modulation[:, None, None], (bands, bins, windows // size)),
        grouped(usable),
        np.arange(size) < regions,
    )

    def diagonal(matrices: np.ndarray) -> np.ndarray:
        return np.einsum("...wawb->...wab", matrices)

    best = Ellipse.of(reported(found.polarization, 1), reported(diagonal(found.covariance), 2))
    leakage = reported(found.shift(grouped(model.mueller[..., 1:, 0].sum(-2))), 1)
    slopes = [reported(found.shift(grouped(model.slopes[..., n, :])), 1) for n in range(2)]
    systematic = np.hypot(scale_err[0] * slopes[0], scale_err[1] * slopes[1])
    stokes = np.moveaxis(sums.stokes[:, :, :regions], -1, 0)
    w2 = diagonal(covariance)[..., 0, 0].reshape(bands, bins, windows)[..., :regions]

    def per_i(values: np.ndarray) -> np.ndarray:
        return ratio(values[..., :regions], stokes[0], np.nan)

    removed = dict(
        zip(("q_leak", "u_leak", "q_sys", "u_sys"), (*leakage, *systematic), strict=True)
    )
    whole = best.with_systematics(removed)
    columns = {
        "counts": np.rint(sums.counts[..., :regions]).astype(int),
        "background": (sums.counts - sums.net)[..., :regions],
        **best.columns(removed),
        "pd_upper99": _upper_limits(whole, whole),
        "pd_upper99_stat": _upper_limits(best, whole),
        "mdp99": _MDP99 * np.sqrt(np.trace(reported(diagonal(found.noise), 2)) / 2),
        **dict(zip(("q_raw", "u_raw"), per_i(stokes[1:]), strict=True)),
        "energy": per_i(sums.energy),
        "mu": per_i(sums.mu),
        "w2": w2,
        **dict(zip(("stokes_i", "stokes_q", "stokes_u"), stokes, strict=True)),
    }
    between = None
    if owning is not None:
        scale = np.where(usable[..., :regions], 1 / polarized, np.nan)
        between = found.covariance[:, :, 0, :regions, :, :regions].swapaxes(-3, -2)
        between = between * (scale[..., :, None] * scale[..., None, :])[..., None, None]
    missed = found.missed.reshape(bands, bins, windows)[..., :regions].sum((0, 1))
    total, error = stokes[0].sum((0, 1)), np.sqrt(w2.sum((0, 1)))
    much = np.abs(missed) > np.maximum(_MISMATCH * total, 5 * error)
    return Rows(columns, between, ratio(missed, total) * much)


def _total(predictions: Sequence[Predicted], shape: tuple[int, ...]) -> Predicted:
    """The sum over the segments. With no predictions, nothing leaks."""
    if not predictions:
        empty = (np.zeros(shape + more) for more in ((1, 3, 3), (2, 2), (2,)))
        return Predicted(*empty, np.ones(shape[0]))  # type: ignore[call-arg]
    total = Predicted(*(np.sum(part, 0) for part in zip(*predictions, strict=True)))
    return total._replace(modulation=total.modulation / len(predictions))


def _upper_limits(best: Ellipse, whole: Ellipse) -> np.ndarray:
    faint, limits = whole.significance < DETECTED, np.full(best.q.shape, np.nan)
    limits[faint] = Ellipse(*(values[faint] for values in best)).upper_limit()
    return limits
