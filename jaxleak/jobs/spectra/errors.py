"""Errors with which a χ² fit is unbiased, however few events a channel holds.

An error that comes from a channel's own events is zero if there are none, and gives low channels
too much weight: the fit loses one event in each. So the variance is taken from a smooth curve
through all channels, as Churazov et al. (1996) proposed.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxleak.infer.poisson import fit_counts
from jaxleak.io.events.columns import ENERGIES

_MANY = 100.0  # expected events, from which a channel keeps its own error
_FEWEST = 0.1  # that any channel is taken to expect
_KNOTS = np.log(np.geomspace(0.8, 15.0, 21))
_BEND = 2.0  # the prior's σ on the change of the logarithmic slope at a knot


def expected_errors(
    errors: Float[np.ndarray, " channels"], band: Bool[np.ndarray, " channels"], always: bool
) -> Float[np.ndarray, " channels"]:
    """`errors`, in units of that of one event, with the smooth curve's in channels of few events.

    The curve spans the `band` and all events, and is used in full channels too if `always`. An
    empty channel beyond it gets the error of one event.
    """
    counts, nodes = errors**2, np.eye(len(_KNOTS))
    known = band | (counts > 0)
    span = np.logical_or.accumulate(known) & np.logical_or.accumulate(known[::-1])[::-1]
    if not counts.any():
        return np.ones_like(errors)
    basis = np.column_stack([np.interp(np.log(ENERGIES), _KNOTS, node) for node in nodes])
    bends = np.diff(nodes, 2, axis=0) / (_BEND * (_KNOTS[1] - _KNOTS[0]))
    level = span * counts[span].mean()
    fit = fit_counts(_curve, counts, bends.T @ bends + 1e-3 * nodes, level, basis, tolerance=0.1)
    smooth = np.where(span, np.maximum(level * np.exp(basis @ fit.values["shape"]), _FEWEST), 1)
    return np.where((smooth < _MANY) | (counts == 0) | always, np.sqrt(smooth), errors)


def _curve(shape: Array, level: Array, basis: Array) -> Array:
    return level * jnp.exp(basis @ shape)
