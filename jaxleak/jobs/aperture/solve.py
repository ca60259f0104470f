"""From the sums in some windows to the q and u of the light that belongs to each.

For windows w and the sources o that they own, with Mueller matrices M from the model,

    (I, Q, U)_w = Σ_o M_wo · (1, q_o, u_o)

The intensity that the model misses in a window is given that window's own polarization. A plain
row is a group of one window, which owns all the light in it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_UNKNOWN = 0.3  # σ of the prior on the q and u of light that no row reports
_PASSES = 3  # polarization changes I by about 1%, so each pass gains two digits


class Solution(NamedTuple):
    """For groups of m windows.

    Attributes:
        gain: The slopes of `polarization` in each window's Q and U.
        noise: What `covariance` would be if nothing were polarized.
        missed: The intensity that the model lacks.
    """

    polarization: Float[np.ndarray, "*groups m 2"]
    covariance: Float[np.ndarray, "*groups m 2 m 2"]
    noise: Float[np.ndarray, "*groups m 2 m 2"]
    gain: Float[np.ndarray, "*groups m 2 m 2"]
    missed: Float[np.ndarray, "*groups m"]

    def shift(self, sums: Float[np.ndarray, "*groups m 2"]) -> Float[np.ndarray, "*groups m 2"]:
        """What these amounts of Q and U add to `polarization`."""
        return np.einsum("...oawb,...wb->...oa", self.gain, sums)


def solve(
    stokes: Float[np.ndarray, "*groups m 3"],
    covariance: Float[np.ndarray, "*groups m 3 m 3"],
    mueller: Float[np.ndarray, "*groups m m 3 3"],
    modulation: Float[np.ndarray, "*groups"],
    usable: Bool[np.ndarray, "*groups m"],
    reported: Bool[np.ndarray, " m"],
) -> Solution:
    """Generalized least squares. Only windows that are not `reported` or `usable` have a prior.

    `modulation` is the Q/I that light of q = 1 gives, apart from leakage.
    """
    *groups, m = usable.shape
    square, blocks = (*groups, 2 * m, 2 * m), (*groups, m, 2, m, 2)
    identity, used = np.eye(2 * m), np.repeat(usable, 2, -1)
    prior = identity * np.repeat(~(usable & reported), 2, -1)[..., None] / _UNKNOWN**2
    plain = mueller[..., 0].sum(-2)
    excess = (stokes - plain)[..., 1:].reshape(*groups, 2 * m, 1)
    response = mueller[..., 1:, 1:].swapaxes(-3, -2).reshape(square)

    best = np.zeros((*groups, m, 2))
    for _ in range(_PASSES):
        missed = (stokes - plain)[..., 0] - np.einsum(
            "...woa,...oa->...w", mueller[..., 0, 1:], best
        )
        own = np.repeat(modulation[..., None] * missed, 2, -1)
        design = (response + identity * own[..., None]) * used[..., None]
        # Noise in I moves Q and U too, by the polarization that it is given.
        slopes = np.zeros((*groups, m, 2, 3)) + np.eye(3)[1:]
        slopes[..., 0] = -modulation[..., None, None] * best
        scatter = np.einsum("...wai,...wivj,...vbj->...wavb", slopes, covariance, slopes)
        scatter = scatter.reshape(square) * used[..., None] * used[..., None, :]
        # A window of one event has a singular covariance, and one that is not used has none.
        weighted = np.linalg.solve(
            scatter * (1 + 1e-6 * identity) + identity * (scatter <= 0), design
        )
        posterior = np.linalg.pinv(design.swapaxes(-1, -2) @ weighted + prior, hermitian=True)
        gain = posterior @ weighted.swapaxes(-1, -2)
        best = (gain @ excess).reshape(best.shape)

    def spread(of_sums: np.ndarray) -> np.ndarray:
        return (gain @ of_sums @ gain.swapaxes(-1, -2) + posterior @ prior @ posterior).reshape(
            blocks
        )

    unpolarized = covariance[..., 1:, :, 1:].reshape(square)
    return Solution(best, spread(scatter), spread(unpolarized), gain.reshape(blocks), missed)
