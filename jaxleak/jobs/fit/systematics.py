"""How far the leakage, and the scales (a, b) behind it, move each fitted q and u.

Both are changes of the weights of the kernels. One Newton step from the maximum gives the effect of
each, with no second fit.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxleak.field.from_counts import leakage_row
from jaxleak.infer.devices import replicate, to_host
from jaxleak.infer.events.likelihood import EventData, event_log_likelihood
from jaxleak.infer.fitted import LikelihoodFit, Vector
from jaxleak.infer.formula import Packing
from jaxleak.jobs.fit.blocks import with_room
from jaxleak.jobs.fit.maximum import Surface, expandable

Key = TypeVar("Key")
_gradient = jax.jit(jax.grad(event_log_likelihood))


class Sensitivity(NamedTuple):
    """What the systematics of a fit need. They take a few more passes over its events."""

    data: EventData
    scale_err: Float[np.ndarray, "segments 2"]
    """The errors of a and b, over their values."""

    def rows(
        self, fit: LikelihoodFit, stokes: Mapping[Key, tuple[str | float, ...]]
    ) -> dict[Key, dict[str, float]]:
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

        bases = jax.tree.map(to_host, [segment.basis for segment in self.data._segments])
        weights = np.array([basis.weights for basis in bases])
        steps = np.einsum("sa,sack->asck", self.scale_err, [basis.by_scale for basis in bases])
        models = [weights * np.equal(problem.waves, 0), *(weights + steps)]
        pulls = np.array([gradient(model) for model in models]) - gradient(weights)
        moves = pulls @ np.where(np.isfinite(fit.covariance), fit.covariance, 0.0)
        rows = {}
        for name, pair in stokes.items():
            own = [
                moves[:, packing.places[one]] if isinstance(one, str) else np.zeros(3)
                for one in pair
            ]
            removed, *by_scale = np.transpose(own)
            rows[name] = leakage_row(removed, np.array(by_scale), np.ones(2))
        return rows
