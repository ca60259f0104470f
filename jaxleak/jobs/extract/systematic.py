"""An error of the model in Q/I and U/I, which an extraction allows for beside the noise."""

import math
import warnings

import numpy as np

from jaxleak.errors import JaxleakWarning
from jaxleak.infer.layers import Layers
from jaxleak.jobs.extract.scene import Scene

_MISFIT = 3.0  # σ: an excess of χ² that is taken for an error of the model
_COHERENCE = 12.0  # arcsec: such errors keep their sign over about half the PSF's core
_WINGS, _WIDE_DRAWS = 20.0, 16  # arcsec: the correlation length of those in its wings; their draws


def smooth_errors(scene: Scene, systematic: float) -> np.ndarray:
    """Random changes of Q and U, whose effects give that of a smooth error of Q/I and U/I."""
    error, sigma = systematic / max(_COHERENCE / scene.grid.pixel, 1.0), _WINGS / scene.grid.pixel
    layers = Layers.of_bumps(scene.grid.shape, [sigma])
    white = np.random.default_rng(0).standard_normal((_WIDE_DRAWS, 2, *layers.sizes))
    maps = np.reshape(layers(white), (_WIDE_DRAWS, 1, 1, 1, 2, *scene.grid.shape))
    return error / _WIDE_DRAWS**0.5 * maps * np.asarray(scene.observed)[:, :, :, :1]


def measure_systematic(scene: Scene, unknowns: np.ndarray) -> float:
    """The error of each pixel's Q/I that the residuals call for; usually zero.

    An error e adds e² counts/2 to a pixel's χ². As it is shared by neighbours, it misleads a fit
    as much as independent errors that are larger by the root of their number.
    """
    pulls = np.asarray(scene.pulls(scene.residuals(scene.expected(unknowns))), float)
    counts = np.asarray(scene.counts) * pulls.any(1)
    excess = np.sum(counts * (np.mean(pulls**2, 1) - 1))
    if not excess > _MISFIT * np.linalg.norm(counts):
        return 0.0
    error = max(_COHERENCE / scene.grid.pixel, 1.0) * math.sqrt(2 * excess / np.sum(counts**2))
    warnings.warn(
        f"the model misses Q and U by more than their noise, so the fit allows for an error of "
        f"{error:.2%} in each pixel's Q/I and U/I: check the image, point sources, PSF "
        "and model, or for an observation try --from-counts",
        JaxleakWarning,
        stacklevel=4,
    )
    return error
