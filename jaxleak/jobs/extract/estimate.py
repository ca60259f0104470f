"""The most probable q and u maps of a scene, under each of the priors."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from jaxleak.infer.devices import mesh, replicate, shard
from jaxleak.infer.driver import Solution, minimize
from jaxleak.jobs.extract import priors
from jaxleak.jobs.extract.conditioning import Conditioner, Information, Whitened
from jaxleak.jobs.extract.evidence import Family, maximize_evidence
from jaxleak.jobs.extract.linear import AnyArray, Unknowns, WhitenedMaps, map_chi2
from jaxleak.jobs.extract.posterior import Posterior
from jaxleak.jobs.extract.scene import Scene

PRIORS = ("gp", "laplacian", "edge", "tv")
TOLERANCE = 0.005
"""A fit has converged when no whitened coordinate has a larger slope: about that many σ."""

# The Gaussian process expects a spread of 0.25 in q and u, on the scale of the source itself.
_WEIGHT, _WEIGHT_SPREAD, _LENGTH_SPREAD = 16.0, 1.5, 0.6
_LEAST_WEIGHT = 2.0  # no q or u varies more than those of a fully polarized source
# A few sharp features pull the evidence's length down. Over our nebulae, a longer one gives maps
# that lie nearer the truth; the errors stay those of the evidence's, which are the wider.
_LONGER = 1.3
# The smooth part under the steps, as factors on the weight and length of the Gaussian process.
_UNDER_STEPS = {"edge": (1.0, 3.0), "tv": (100.0, 4.0)}
_STEP_COST = 0.8  # what a step of typical height adds to χ²


class Smoothing(NamedTuple):
    """A Gaussian posterior and the parameters of its prior; `length` is in cells.

    Each of `doubt` is what one σ of those parameters changes in the logarithm of the power.
    """

    posterior: Posterior
    weight: float
    length: float
    settled: bool
    doubt: list[np.ndarray]


class Edges(NamedTuple):
    """The prior of a map with steps: its smooth part's root and scale, and the steps' terms."""

    root: AnyArray
    scale: AnyArray
    weight: float
    slope: float


class MapEstimate(NamedTuple):
    source: Unknowns
    solution: Solution
    weight: float
    length: float = np.nan


def choose_smoothing(
    data: WhitenedMaps,
    laplacian: bool,
    weight: float | None,
    length: float | None,
    seed: int,
    start: Smoothing | None = None,
) -> Smoothing:
    """The Laplacian or the Gaussian process, with the evidence's choice for what is None."""
    information = Information.of(data)
    if laplacian:
        family = Family(priors.laplacian_power, (weight or 100.0,), (0.0 if weight else 4.0,))
    else:
        centre = (weight or _WEIGHT, length or information.radius())
        spread = (0.0 if weight else _WEIGHT_SPREAD, 0.0 if length else _LENGTH_SPREAD)
        family = Family(priors.matern_power, centre, spread, (_LEAST_WEIGHT, 0.0))
    near = start and (start.weight, start.length)[: len(family.centre)]
    values, steps, settled = maximize_evidence(data, information, family, seed, near)

    def power(values: np.ndarray) -> np.ndarray:
        return information.lattice.power(family.spectrum, *values)

    doubt = [np.log(power(values * np.exp(s)) / power(values / np.exp(s))) / 2 for s in steps]
    posterior = Posterior(data, information, power(values))
    return Smoothing(posterior, values[0], np.nan if laplacian else values[1], settled, doubt)


def lengthened(smoothing: Smoothing) -> Smoothing:
    """The Gaussian process for the maps, given the one that the evidence chose."""
    data, information = smoothing.posterior.data, smoothing.posterior.information
    length = _LONGER * smoothing.length
    power = information.lattice.power(priors.matern_power, smoothing.weight, length)
    return smoothing._replace(posterior=Posterior(data, information, power), length=length)


def fit_gaussian(
    scene: Scene, smoothing: Smoothing, optimizer: optax.GradientTransformation | None
) -> MapEstimate:
    """The mode of the Gaussian posterior."""
    posterior = smoothing.posterior
    source, solution = _descend(
        gaussian_loss, scene, posterior.data, posterior.conditioner, (), posterior.root, optimizer
    )
    return MapEstimate(source, solution, smoothing.weight, smoothing.length)


def fit_with_edges(
    scene: Scene,
    smoothing: Smoothing,
    prior: str,
    weight: float | None,
    optimizer: optax.GradientTransformation | None,
) -> MapEstimate:
    """A smooth map plus sharp steps. The fitted Gaussian process sets the scale of both."""
    data, information = smoothing.posterior.data, smoothing.posterior.information
    lattice = information.lattice
    slope = np.sum(smoothing.posterior.power * lattice.k2 * lattice.multiplicity)
    slope = np.sqrt(slope / lattice.size)
    weight = weight or _STEP_COST / slope
    stiffer, longer = _UNDER_STEPS[prior]
    smooth = lattice.power(
        priors.matern_power, stiffer * smoothing.weight, longer * smoothing.length, 2.0
    )
    steps = weight / (4 * priors.SOFTNESS * slope) * lattice.k2 + 1 / smooth[0, 0]
    conditioner = Conditioner.of(information, smooth + 1 / steps)
    edges = Edges(lattice.root(smooth), 1 / lattice.root(1 / (steps + 1 / smooth)), weight, slope)
    start = conditioner.origin().waves
    source, solution = _descend(edge_loss, scene, data, conditioner, start, edges, optimizer)
    return MapEstimate(source, solution, weight, smoothing.length)


def _descend(
    loss: Callable[..., Array],
    scene: Scene,
    data: WhitenedMaps,
    conditioner: Conditioner,
    hidden: AnyArray | tuple[()],
    prior: AnyArray | Edges,
    optimizer: optax.GradientTransformation | None,
) -> tuple[Unknowns, Solution]:
    """Minimize twice: roughly, to learn the source's own effect on I_pred, and then in full."""
    params, history, fixed = (conditioner.origin(), hidden), [], replicate((conditioner, prior))
    for tolerance in (30 * TOLERANCE, TOLERANCE):
        solution = minimize(
            loss,
            params,
            _spread(data),
            *fixed,
            optimizer=optimizer,
            tolerance=tolerance,
            max_steps=5000,
        )
        params, source = solution.params, _unknowns(conditioner, solution.params[0])
        history.append(solution.history)
        data = scene.linearized(source) if len(history) == 1 else data
    return jax.device_get(source), replace(solution, history=np.concatenate(history))


@jax.jit
def _unknowns(conditioner: Conditioner, z: Whitened) -> Unknowns:
    return conditioner(z)


def gaussian_loss(
    params: tuple[Whitened, tuple[()]], data: WhitenedMaps, conditioner: Conditioner, root: Array
) -> Float[Array, ""]:
    """Minus the log posterior under a Gaussian prior."""
    source = conditioner(params[0])
    return (_misfit(source, data) + priors.gaussian_penalty(jnp.asarray(source.field), root)) / 2


def edge_loss(
    params: tuple[Whitened, Array], data: WhitenedMaps, conditioner: Conditioner, edges: Edges
) -> Float[Array, ""]:
    """Minus the log posterior of a map and of its smooth part; the rest of the map is steps."""
    (root, scale, weight, slope), (z, hidden) = edges, params
    source = conditioner(z)
    smooth = jnp.fft.irfft2((hidden[0] + 1j * hidden[1]) * scale, s=source.field.shape[1:])
    steps = weight * priors.edge_penalty(jnp.asarray(source.field) - smooth, jnp.asarray(slope))
    return (_misfit(source, data) + priors.gaussian_penalty(smooth, jnp.asarray(root)) + steps) / 2


def _misfit(source: Unknowns, data: WhitenedMaps) -> Array:
    """χ², each device taking its own segments, plus the prior of the point sources."""
    points = jnp.sum((source.points / priors.POINT_SPREAD) ** 2)
    if jax.device_count() == 1:
        return map_chi2(source, data) + points
    whole, rows = PartitionSpec(), PartitionSpec("devices")
    each = jax.shard_map(
        lambda source, data: map_chi2(source, data)[None],
        mesh=mesh(),
        in_specs=(whole, WhitenedMaps(rows, rows, rows, rows, whole, data.grid)),  # type: ignore[arg-type]
        out_specs=rows,
        check_vma=False,
    )
    return each(source, data).sum() + points


def _spread(data: WhitenedMaps) -> WhitenedMaps:
    """The segments, padded with empty ones, over all devices."""
    if jax.device_count() == 1:
        return data
    empty = -len(data.target) % jax.device_count()
    rows = data.kernels, data.points, data.gain, data.target
    kernels, points, gain, target = shard(
        [np.pad(row, [(0, empty)] + [(0, 0)] * (row.ndim - 1)) for row in rows]
    )
    return WhitenedMaps(kernels, points, gain, target, replicate(data.intensity), data.grid)
