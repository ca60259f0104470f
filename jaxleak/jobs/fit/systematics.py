"""How far the leakage, and the scales (a, b) behind it, move each fitted q and u.

The likelihood is linear in the weights of its kernels. So a change of the model is a change of
those, and one Newton step from the maximum gives its effect, with no second fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxleak.field.from_counts import leakage_row
from jaxleak.infer.devices import replicate
from jaxleak.infer.events.basis import Basis, scale_slopes
from jaxleak.infer.events.likelihood import EventData, event_log_likelihood
from jaxleak.infer.fitted import LikelihoodFit, Vector
from jaxleak.infer.formula import Packing
from jaxleak.jobs.fit.blocks import with_room
from jaxleak.jobs.fit.maximum import Surface, expandable

_STEP = 0.1  # in the logarithm of a scale

_gradient = jax.jit(jax.grad(event_log_likelihood))


class Sensitivity(NamedTuple):
    """What the systematics of a fit need. They take a few more passes over its events."""

    data: EventData
    bases: Sequence[Basis]
    scale_err: Float[np.ndarray, " 2"]

    def rows(
        self, fit: LikelihoodFit, stokes: Mapping[str, tuple[str, str]]
    ) -> dict[str, dict[str, float]]:
        """``q_leak``, ``u_leak``, ``q_sys`` and ``u_sys`` for each pair of parameters."""
        packing = Packing.of(fit.values)
        if not stokes or packing.size != len(fit.covariance):
            return {}
        problem, theta = self.data._problem, packing.spread(fit.values)
        problem = with_room(problem) if expandable(problem) else problem

        def gradient(weights: np.ndarray) -> Vector:
            placed: Any = replicate(weights.astype(problem.segments.weights.dtype))
            changed = replace(problem, segments=problem.segments._replace(weights=placed))
            if expandable(problem):
                return Surface(changed, len(theta)).derivatives(theta, False)[1]
            return packing.spread(_gradient(fit.values, replace(self.data, _problem=changed)))

        weights = np.array([basis.weights for basis in self.bases])
        slopes = np.stack([scale_slopes(basis) for basis in self.bases], axis=1)
        models = [weights * np.equal(problem.waves, 0), *(weights + _STEP * slopes)]
        pulls = np.array([gradient(model) for model in models]) - gradient(weights)
        moves = pulls @ np.where(np.isfinite(fit.covariance), fit.covariance, 0.0)
        rows = {}
        for name, pair in stokes.items():
            removed, *by_scale = moves[:, [packing.places[one] for one in pair]]
            rows[name] = leakage_row(removed, np.array(by_scale) / _STEP, self.scale_err)
        return rows
