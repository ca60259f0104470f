"""Knots: compact parts of the map, with a q and u of their own, which the data may ask for.

A Gaussian process has one strength everywhere, so it cannot follow one feature of an otherwise
quiet source. The residuals are therefore searched with soft discs of a few radii.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxleak.jobs.extract.linear import Unknowns, WhitenedMaps, map_chi2
from jaxleak.jobs.extract.posterior import Answer, Posterior
from jaxleak.jobs.extract.priors import POINT_SPREAD

MOST_KNOTS = 3
WORTH_TRYING, DETECTED = 16.0, 26.0
"""Falls of χ². Noise alone gives the second in about one map of a hundred."""

_RADII = (9.0, 15.0, 25.0, 42.0)  # arcsec


class Knot(NamedTuple):
    """A disc round the corner (row, column), whose radius is in cells."""

    row: int
    column: int
    radius: float

    def shape(self, corners: tuple[int, ...]) -> Float[np.ndarray, "cy cx"]:
        y, x = np.indices(corners)
        return _disc(np.hypot(y - self.row, x - self.column), self.radius)


def best_knot(posterior: Posterior, cell: float) -> tuple[Knot, float]:
    """The knot that would lower χ² most, and by how much. `cell` is in arcsec."""
    mode = _mode(posterior)
    information, (cy, cx) = posterior.information, posterior.data.intensity.shape
    y, x = (np.minimum(np.arange(n), n - np.arange(n)) for n in information.lattice.shape)
    radii = np.maximum(np.array(_RADII) / cell, 0.7)
    discs = _disc(np.hypot(y[:, None], x), radii[:, None, None])
    found = _scores(mode.source, posterior.data, discs, information.brightness)
    knots, rough = [], []
    for radius, score, brightness, power in zip(radii, *jax.device_get(found), strict=True):
        # The variance of the score, as if the source were equally bright all round.
        variance = information._replace(
            brightness=np.maximum(brightness, 0.0).astype(float)
        ).local_mean(
            lambda known, power=power: power * known / (1 + known * posterior.power)  # type: ignore[misc]
        )
        falls = (score / (variance + POINT_SPREAD**-2))[:cy, :cx]
        row, column = np.unravel_index(np.argmax(falls), falls.shape)
        knots.append(Knot(int(row), int(column), float(radius)))
        rough.append(falls.max())
    falls = falls_of_chi2(posterior, knots, mode) if max(rough) > WORTH_TRYING / 2 else rough
    return knots[int(np.argmax(falls))], float(np.max(falls))


def falls_of_chi2(
    posterior: Posterior, knots: Sequence[Knot], mode: Answer | None = None
) -> list[float]:
    """What each knot would gain, were it added to the `posterior`."""
    left = (mode or _mode(posterior)).left
    lattice, corners = posterior.information.lattice, posterior.data.intensity.shape
    none = np.zeros(posterior.information.points.shape)
    shapes = [np.eye(2)[:, :, None, None] * lattice.embed(knot.shape(corners)) for knot in knots]
    templates = [[posterior.model(Unknowns(one, none)).data for one in pair] for pair in shapes]
    # q and u are measured about equally well, so the errors of q serve for both.
    answers = posterior.solve([posterior.targets(data=q) for q, _ in templates], relative=1e-5)
    return [
        sum(float(np.vdot(one, left.data)) ** 2 for one in pair)
        / (answer.left.dot(answer.left) + POINT_SPREAD**-2)
        for pair, answer in zip(templates, answers, strict=True)
    ]


def _mode(posterior: Posterior) -> Answer:
    return next(posterior.solve([posterior.targets(data=posterior.data.target)], 0.003))


def _disc(distance: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
    return 1 / (1 + (distance / radius) ** 8)


@jax.jit
def _scores(
    mode: Unknowns, data: WhitenedMaps, discs: Float[Array, "radii ly lx"], brightness: Array
) -> tuple[Array, Array, Array]:
    """For each disc: its squared slope of χ²/2 at each place, the brightness there, its power."""
    slope = jax.grad(map_chi2)(mode, data).field / 2
    filters = jnp.fft.rfft2(discs).real
    planes = jnp.fft.rfft2(jnp.concatenate([slope, brightness[None]]))
    sums = jnp.fft.irfft2(planes * filters[:, None], s=brightness.shape)
    return (sums[:, :2] ** 2).sum(1), sums[:, 2] / filters[:, :1, :1], filters**2
