"""From the sums in some windows to the q and u of the light that belongs to each.

For the windows w of a group and the light o that they own, with Mueller matrices M,

    (I, Q, U)_w = Σ_o M_wo · f_o (1, q_o, u_o)

That is linear in f, f q and f u, and is solved by least squares. The factor f is 1, but for the
percent by which polarization changes I. A plain row is a group of one window.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxleak.field.unmixing import least_squares
from jaxleak.infer.ellipses import LEAKAGE_KEYS, Ellipse
from jaxleak.infer.maps import ratio
from jaxleak.jobs.aperture.sums import BandSums

DETECTED = 3.0
"""The significance in σ below which a row has an upper limit."""


def table_rows(
    sums: BandSums,
    owning: Bool[np.ndarray, " windows"],
    polarized: Float[np.ndarray, "bands 1 regions"],
    scale_err: Float[np.ndarray, " 2"],
) -> tuple[dict[str, Float[np.ndarray, "bands bins regions"]], np.ndarray]:
    """The columns of the table, and the covariance of each row's (q, u) with those of its group.

    The regions are the first windows, and `owning` says which windows hold a source. `polarized`
    is the share of each row's flux that is not thermal.
    """
    cells, regions, m = sums.counts.shape, polarized.shape[-1], sums.mueller.shape[-2]
    usable = (sums.stokes[..., 0] > 0) & (sums.counts > 1) & owning
    reported = usable & (np.arange(cells[-1]) < regions)
    design, noise = (one.reshape(-1, 3 * m, 3 * m) for one in (sums.mueller, sums.covariance))
    variance = np.einsum("gii->gi", noise)
    gain, from_prior = least_squares(design, variance, usable, reported)
    spread = gain @ noise @ gain.mT + from_prior
    spread = spread.reshape(*cells, 3, m, 3)[:, :, :regions, :, :regions]

    def solved(values: Float[np.ndarray, "bands bins windows 3"]) -> np.ndarray:
        """What these amounts of I, Q and U add to each region's (f, f q, f u)."""
        return (gain @ values.reshape(-1, 3 * m, 1)).reshape(*cells, 3)[:, :, :regions]

    unpolarized = sums.mueller[..., 0].sum(-1)
    change = solved(sums.stokes - unpolarized)
    flux = np.where(reported[..., :regions], 1 + change[..., 0], np.nan)
    # The slopes of the reported (q, u) in (f, f q, f u).
    per_flux = np.eye(3)[1:] / (flux * polarized)[..., None, None]
    mean = np.einsum("btrai,btri->btra", per_flux, change)
    slopes = per_flux - (mean / flux[..., None])[..., None] * np.eye(3)[0]
    group = slopes[:, :, None] if m > 1 else slopes[:, :, :, None]
    between = np.einsum("btrai,btrivj,btrvcj->btrvac", slopes, spread, group)
    own = np.arange(regions), np.arange(regions) % m
    best = Ellipse.of(np.moveaxis(mean, -1, 0), np.moveaxis(between[:, :, *own], (3, 4), (0, 1)))
    null = np.einsum(
        "btrai,rbtij,btrcj->acbtr", per_flux, spread[:, :, own[0], :, own[1]], per_flux
    )

    removed, *by_scale = (
        np.einsum("btrai,btri->abtr", per_flux, solved(np.insert(one, 0, 0.0, axis=-1)))
        for one in (unpolarized[..., 1:], *np.moveaxis(sums.slopes * scale_err[:, None], -2, 0))
    )
    leakage = dict(zip(LEAKAGE_KEYS, (*removed, *np.hypot(*by_scale)), strict=True))
    whole = best.with_systematics(leakage)
    faint, limits = whole.significance < DETECTED, {}
    for name, errors in (("pd_upper99", whole), ("pd_upper99_stat", best)):
        limits[name] = np.full(faint.shape, np.nan)
        limits[name][faint] = Ellipse(*(values[faint] for values in errors)).upper_limit()

    i, q, u = np.moveaxis(sums.stokes, -1, 0)
    observed = {"counts": np.rint(sums.counts).astype(int), "background": sums.counts - sums.net}
    means = {"q_raw": q, "u_raw": u, "energy": sums.energy, "mu": sums.mu}
    observed |= {name: ratio(values, i, np.nan) for name, values in means.items()}
    observed |= {"w2": variance[:, ::3].reshape(cells), "stokes_i": i, "stokes_q": q, "stokes_u": u}
    columns = best.columns(leakage) | limits | {"mdp99": Ellipse.of(0 * removed, null).mdp99}
    return columns | {name: values[..., :regions] for name, values in observed.items()}, between
