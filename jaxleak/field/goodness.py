"""How well a model fits the maps: χ² for tables, and the leakage that the model misses."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxleak.field.fitted import Field
from jaxleak.field.from_counts import CountsLeakage, missed_leakage
from jaxleak.field.padding import on_padded
from jaxleak.infer.maps import brightest, ratio, stokes_chi2
from jaxleak.infer.misfit import CONTRADICTED
from jaxleak.io.maps.binning import StokesMaps


def missed_by(field: Field, use_counts: bool = True) -> CountsLeakage:
    """The `missed_leakage` of a fitted field. It is zero unless the counts contradict the model."""
    stokes = field.term_stokes[:, :, 1:].sum(1)
    use_counts &= field.counts_misfit.sigma > CONTRADICTED
    return missed_leakage(field.maps, field.instruments, field.expected_counts, stokes, use_counts)


def chi2_row(
    maps: StokesMaps,
    du: int,
    counts: Float[np.ndarray, "n ny nx"],
    polarization: Float[np.ndarray, "n 2 ny nx"],
    modelled: ArrayLike = 0.0,
    removed: ArrayLike = 0.0,
    variance: ArrayLike = 0.0,
) -> dict[str, Any]:
    """χ² per pixel and Stokes parameter, over the brightest 80% of detector `du`'s counts.

    That of Q and U is given the counts, and leaves out empty pixels.

    Args:
        counts: The expected counts.
        polarization: The Q and U that they would have without leakage.
        modelled: Leakage that is expected with them. Both are scaled to the counts that were seen.
        removed: Leakage that is taken off as it is, and `variance` the noise which that adds.
    """

    def total(values: ArrayLike, like: np.ndarray = polarization) -> np.ndarray:
        return np.broadcast_to(values, like.shape)[np.equal(maps.du, du)].sum(0)

    seen, expected, w2 = (total(own, counts) for own in (maps.counts, counts, maps.w2))
    mask = brightest(expected)
    row = {"chi2_i": float(ratio((seen - expected) ** 2, expected)[mask].mean())}
    models = {"chi2_qu": (modelled, removed, variance), "chi2_qu_uncorrected": (0.0, 0.0, 0.0)}
    for name, (leakage, less, noise) in models.items():
        given = total((polarization + leakage) * ratio(maps.counts, counts)[:, None])
        residual = total(maps.stokes[:, 1:] - less) - given
        terms = on_padded(
            stokes_chi2, residual, ratio(given, seen), seen, w2 + total(noise).mean(0) / 2
        )
        used = terms[mask & (seen > 0)]
        row[name] = float(used.mean() / 2) if maps.polarized and used.size else None  # type: ignore[assignment]
    return row | {"pixels": int(mask.sum())}
