"""The one maximizer of a likelihood with its priors, and the Gaussian about the maximum."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxleak.errors import InputError
from jaxleak.infer.checkpoint import active_journal
from jaxleak.infer.curvature import conjugate_directions
from jaxleak.infer.fitted import (
    LikelihoodFit,
    Matrix,
    Ranges,
    Vector,
    named_values,
    names_where,
    not_finite,
)
from jaxleak.infer.formula import Packing, Parameter
from jaxleak.infer.newton import Domain, Visit, epsilon, newton, spectrum, units
from jaxleak.infer.priors import JointPrior

STEPS = 300
"""The most steps of one fit."""

_STRIDE = 0.08  # the share of a searched range that one step may cross
_ROUGH_STEPS, _NEAR = 4, 2.0  # the exact Hessian after so many steps, or within so many σ
_KINKED_STEPS = 30
_WEAK = 1e-5  # a smaller eigenvalue may be that of a level ridge that is curved
_ROUND = 30  # updates of another optimizer between two curvatures


class Objective(NamedTuple):
    """A log-likelihood of the vector of free numbers, which are flattened in their order.

    Attributes:
        derivatives: Takes the vector and `exact`. Gives the value, the gradient, and the Hessian
            if `exact`, or else any cheaper matrix near it, such as minus the Fisher matrix.
            `exact` is None where the matrix is not used.
        data: The arrays by which a checkpoint knows the fit. With None it is not checkpointed.
        reach: The longest step in each number. Zero holds it.
        resolution: The least eigenvalue that can be told from zero, in a Hessian with ones on its
            diagonal. By default it is that of a matrix that was summed in JAX's precision.
        product: For numbers too many for a matrix: gives the Hessian at a vector times another.
            `derivatives` then gives only about its diagonal, and both must include the priors.
        tolerance: For a likelihood with kinks, where the gradient never vanishes: the fit also
            ends within so many σ of the maximum, or after 30 steps.
    """

    derivatives: Callable[[Vector, Any], tuple[float, Vector, Matrix]]
    data: Any = None
    reach: Vector | None = None
    resolution: float | None = None
    product: Callable[[Vector, Vector], Vector] | None = None
    tolerance: float = 0.0


def maximize(
    objective: Objective,
    parameters: Mapping[str, Parameter],
    start: Vector | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
) -> LikelihoodFit:
    """The maximum of the likelihood times the parameters' priors that lies uphill from `start`.

    Args:
        objective: The log-likelihood.
        parameters: The free parameters, with their bounds and priors.
        start: The first vector. By default it holds the parameters' own starts.
        optimizer: Any optax optimizer, to take the place of Newton's steps.
    """
    if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
        raise InputError(f"{optimizer!r:.40} is not an optimizer: give one such as optax.lbfgs()")
    ranges, prior = Ranges.of(parameters), JointPrior.of(parameters)
    domain = domain_of(ranges, objective.reach, objective.resolution)
    theta = np.asarray(ranges.start if start is None else start, float)
    theta = np.clip(theta, ranges.lower, ranges.upper)

    def visit(theta: Vector, exact: bool | None) -> Visit:
        terms = [-np.asarray(part, float) for part in objective.derivatives(theta, exact)]
        if prior.parameters and not objective.product:
            terms = [a - b for a, b in zip(terms, prior.derivatives(theta), strict=True)]
        return Visit(theta, terms[0], terms[1], (terms[2] + terms[2].T) / 2)

    def solve(at: Visit, right: Vector | None = None) -> tuple[Vector, Matrix]:
        unit = domain.free(at.theta, at.gradient) * units(at.diagonal, domain.width)
        return conjugate_directions(
            lambda direction: -objective.product(at.theta, direction),  # type: ignore[misc]
            unit,
            at.gradient if right is None else right,
            domain.resolution,
            right is None,
        )

    search = partial(_search, optimizer, visit) if optimizer else None
    rule = newton(domain, solve if objective.product else None, search)
    state: Any = rule.init(theta)
    exact, done, history = bool(objective.product), False, np.zeros(0)
    journal = None if objective.data is None else active_journal.get()
    if journal and (saved := journal.begin("maximize", (theta, objective.data))):
        history, theta, exact, done, *leaves = saved  # type: ignore[assignment]
        state = jax.tree.unflatten(jax.tree.structure(state), leaves)

    while not done:
        _, loss, gradient, curvature = visit(theta, bool(exact))
        with np.errstate(invalid="ignore", over="ignore"):
            step, state = rule.update(gradient, state, theta, value=loss, curvature=curvature)
        if np.isinf(state.best.loss):
            raise not_finite(parameters, theta)
        history = np.append(history, state.best.loss)
        theta = np.clip(theta + step, ranges.lower, ranges.upper)
        ended = state.converged or np.allclose(theta, state.best.theta, epsilon() / 4, 0)
        done = (ended and exact) or len(history) >= STEPS
        if objective.tolerance:
            done |= state.distance < objective.tolerance or len(history) >= _KINKED_STEPS
        if state.converged and not exact:  # only the exact Hessian can confirm it
            theta = state.best.theta
        exact = exact or ended or state.distance < _NEAR or len(history) >= _ROUGH_STEPS
        if journal:
            journal.record([history, theta, exact, done, *jax.tree.leaves(state)])

    best = state.best
    if objective.product:
        covariance, definite = _marginal(best, solve, domain, prior.packing)
        log_prior = prior(best.theta)
    else:
        log_prior = prior.derivatives(best.theta)[0]
        confirm = partial(_is_gaussian, best, visit, domain)
        covariance, definite = covariance_at(best, domain, confirm)
    return LikelihoodFit(
        named_values(parameters, best.theta),
        covariance,
        float(-best.loss - log_prior),
        bool(state.converged),
        names_where(parameters, ranges.at_bound(best.theta)),
        definite,
        history,
    )


def domain_of(
    ranges: Ranges, reach: Vector | None = None, resolution: float | None = None
) -> Domain:
    """The bounds and the longest steps of a fit. See `Objective` for the two options."""
    # A range is searched since it has several maxima: a long step would leave the one found.
    stride = np.where(ranges.searched, _STRIDE * ranges.width, np.inf)
    stride = np.where(ranges.width > 0, np.minimum(stride, np.inf if reach is None else reach), 0.0)
    width = np.where(ranges.width > 0, ranges.width, np.inf)
    return Domain(ranges.lower, ranges.upper, width, stride, resolution or 100 * epsilon() + 1e-13)


def covariance_at(
    at: Visit, domain: Domain, confirm: Callable[[Vector], bool] = lambda _: True
) -> tuple[Matrix, bool]:
    """The inverse of the curvature, and whether that is definite away from the bounds.

    A number that the curvature leaves open has an infinite variance. One that is held has the
    variance that it would have alone, and adds nothing to the others'. A very weak curvature
    counts only if `confirm` accepts the step of one standard deviation along it.
    """
    free = domain.reach > 0
    values, vectors = spectrum(at.curvature, domain.width, free)
    if values[0] <= domain.resolution:
        # A maximum on a bound need not curve down across it: keep those numbers where they are.
        free &= (at.theta > domain.lower) & (at.theta < domain.upper)
        values, vectors = spectrum(at.curvature, domain.width, free)
    good, own = values > domain.resolution, np.diag(at.curvature)
    for n in np.flatnonzero(good & (values < _WEAK)):
        good[n] = confirm(vectors[:, n] / values[n] ** 0.5)
    covariance = (vectors[:, good] / values[good]) @ vectors[:, good].T
    alone = np.divide(1, own, out=np.full(len(own), np.inf), where=own > 0)
    covariance[~free, ~free] = alone[~free]
    unknown = np.sum(vectors[:, ~good] ** 2, 1) > 1e-3 * np.sum(vectors**2, 1)
    covariance[unknown, unknown] = np.inf
    return covariance, bool(good.all())


def _is_gaussian(
    at: Visit, visit: Callable[[Vector, Any], Visit], domain: Domain, step: Vector
) -> bool:
    """Whether the loss rises by about 1/2 over a `step` of one standard deviation, either way."""
    places = np.clip([at.theta + step, at.theta - step], domain.lower, domain.upper)
    return any(0.1 < visit(place, None).loss - at.loss < 2.5 for place in places)


def _marginal(
    at: Visit,
    solve: Callable[[Visit, Vector], tuple[Vector, Matrix]],
    domain: Domain,
    packing: Packing,
) -> tuple[Matrix, bool]:
    """The covariance of the single numbers, with the arrays marginalized; and if it is finite."""
    single = [int(place) for place in packing.places.values() if not place.ndim]
    covariance = np.zeros((len(single), len(single)))
    for row, place in enumerate(single):
        # The shorter the right-hand side, the sooner its residual is small enough.
        right = (np.arange(packing.size) == place) * at.diagonal[place] ** 0.5 / 50
        values, columns = solve(at, right)
        if not (right.any() and values.min() > domain.resolution):
            covariance[row, row] = np.inf
        elif columns.any():
            covariance[row] = columns[single] @ columns[place]
        else:  # on a bound
            covariance[row, row] = 1 / at.diagonal[place]
    return (covariance + covariance.T) / 2, bool(np.isfinite(covariance).all())


def _search(
    optimizer: optax.GradientTransformation,
    visit: Callable[[Vector, Any], Visit],
    base: Visit,
    basis: Matrix,
    box: Matrix,
) -> Vector:
    """Where a round of another optimizer's updates leads from `base`, within the walls `box`.

    The optimizer sees coordinates in which the curvature is 1 and Newton's step has length 1, so
    one learning rate suits every problem.
    """
    length = np.linalg.norm(base.gradient @ basis) + 1e-30

    def place(z: Any) -> Vector:
        return base.theta + length * basis @ np.asarray(z, float)

    def value_and_gradient(z: Any) -> tuple[Any, Any]:
        with jax.disable_jit(False):
            at = visit(np.clip(place(z), *box), None)
        gradient = (at.gradient * (at.theta == place(z))) @ basis / length
        return jnp.asarray((at.loss - base.loss) / length**2, float), jnp.asarray(gradient, float)

    @jax.custom_jvp
    def loss(z: Any) -> Any:
        return value_and_gradient(z)[0]

    @loss.defjvp
    def loss_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value, gradient = value_and_gradient(*primals)
        return value, jnp.sum(gradient * tangents[0])

    z, optimizer = jnp.zeros(basis.shape[1]), optax.with_extra_args_support(optimizer)
    state = optimizer.init(z)
    # A line search calls the loss, which runs on the host and so cannot be traced.
    with jax.disable_jit():
        for _ in range(_ROUND):
            value, gradient = value_and_gradient(z)
            if not np.linalg.norm(gradient) > 0.1:
                break
            update, state = optimizer.update(
                gradient, state, z, value=value, grad=gradient, value_fn=loss
            )
            z = optax.apply_updates(z, update)
    return np.clip(place(z), *box)
